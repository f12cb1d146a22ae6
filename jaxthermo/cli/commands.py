"""What the commands do."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxthermo as jt
from jaxthermo._errors import InputError, withheld
from jaxthermo._files import COMPARISON_FILES, RESULT_FILES, printable, require_kind, require_room
from jaxthermo.cli import OF_MOVIES
from jaxthermo.cli.cache import kept_compilations
from jaxthermo.cli.reading import read_while_jax_loads
from jaxthermo.cli.words import say
from jaxthermo.data.reading import Reading

if TYPE_CHECKING:
    from jaxthermo.data.movies import Movie

# Flags that are parsed from text, and that not every dynamics has.
_CONSTANTS = ("period", "diffusion", "damping", "stiffness", "box", "spacing")
_OF_SINGLE_TRACKS = ("propagate", "mend", "instrument")
_SWITCHES = ("stationary", "measurement_error", *_OF_SINGLE_TRACKS)
_OF_PARTICLES = ("box", "inertia", "cutoff")
_SETTINGS = (
    *("model", "order", "hidden", "scheme", "inertia", "cutoff", "temperature", "seed"),
    *("mask", "periodic", "method"),
    *_SWITCHES,
    *_CONSTANTS,
)
_OF_THE_INSTRUMENT = ("exposure", "noise", "response", "lines", "drift", "misread", "dead_time")
_UNUSED = {
    "overdamped": ("damping", "scheme", *_OF_PARTICLES),
    "underdamped": ("stiffness", "scheme", *_OF_PARTICLES),
    "jump": (*_CONSTANTS, "mend", *_OF_PARTICLES),
    "particles": ("period", "diffusion", "stiffness", "hidden", "scheme", *_OF_SINGLE_TRACKS),
}
_MOST_RUNNING = 5_000_000


def fit_files(
    command: str, files: list[Path], out: Path, overwrite: bool, control: str | None, **flags: Any
) -> None:
    """Read, fit and write. `flags` are keywords of `read` and of the front door."""
    require_room(out, RESULT_FILES, overwrite)
    shown = _shown(flags)
    settings, dynamics = _settings(flags), flags["dynamics"]
    if control and dynamics != "overdamped":
        raise InputError("--control is for overdamped dynamics alone.")
    controls = tuple(control.split(",")) if control else ()
    if dynamics == "movie":
        data: Any = _movie(files, flags, settings)
    else:
        data = _taken(read_while_jax_loads(files, flags | {"control": controls}), out, settings)
    under = {}
    if controls and isinstance(data, jt.Trajectories):
        data, under["control"] = _parted(data, len(controls))
    with kept_compilations(), withheld():
        settings, shown["stiffness"] = _parsed_all(settings, data)
        fit = getattr(jt, "movies" if dynamics == "movie" else dynamics).fit(
            data, **settings, **under
        )
        say(fit.notes[len(data.notes) :])
        print(f"\n{fit}", flush=True)
        _write(fit, out, _running(fit, data, under), overwrite=overwrite, command=command, **shown)
    print(f"\nWrote {out / 'report.html'} and the files beside it.")


def compare_files(
    command: str, files: list[Path], out: Path, overwrite: bool, group: str | None, **flags: Any
) -> None:
    """Each condition gets a folder of results under `out`."""
    from jaxthermo.io.readers.ensemble import read_all, read_groups
    from jaxthermo.io.readers.request import checked
    from jaxthermo.report.folder import folders_of, write_comparison
    from jaxthermo.results import wording

    require_room(out, COMPARISON_FILES, overwrite)
    if flags["dynamics"] == "movie":
        raise InputError("Movies share no model; fit each one by itself.")
    shown = _shown(flags)
    settings, request = _settings(flags), checked(**flags)
    if group:
        readings = read_groups(files, group, request)
    elif len(set(files)) < 2:
        raise InputError("Give two or more files, or the column of conditions with --group.")
    else:
        distinct = len({file.stem for file in files}) == len(files)
        readings = {printable(f.stem if distinct else str(f)): read_all(f, request) for f in files}
    folders = {name: out / own for name, own in folders_of(readings).items()}
    conditions = {}
    for name, reading in readings.items():
        require_room(folders[name], RESULT_FILES, overwrite)
        say([f"{name}:"])
        conditions[name] = _taken(reading, out, settings)
    with kept_compilations(), withheld():
        settings, shown["stiffness"] = _parsed_all(settings, next(iter(conditions.values())))
        found = jt.compare(conditions, dynamics=flags["dynamics"], **settings)
        for name, fit in found.fits.items():
            print(f"\n{name}: {fit}", flush=True)
            running = _running(fit, conditions[name], {})
            _write(fit, folders[name], running, overwrite=overwrite, command=command, **shown)
        if all(wording.trap_of(fit, None) for fit in found.fits.values()):
            found = replace(found, radius=shown["radius"])
        with withheld() as doubts:
            write_comparison(found, out, overwrite, command)
        say(doubts)
    print(f"\n{found}\n\nWrote {out / 'comparison.html'} and the files beside it.")


def _settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the front door's flags out, which leaves the reader's."""
    settings = {name: value for name in _SETTINGS if (value := flags.pop(name, None)) is not None}
    known = {name: text for name in _OF_THE_INSTRUMENT if (text := flags.pop(name)) is not None}
    if known:
        if settings.get("instrument") is False:
            raise InputError("--no-instrument rules out the flags that describe an instrument.")
        settings["instrument"] = _instrument(known)
    unused = (*_UNUSED.get(flags["dynamics"], ()), *OF_MOVIES)
    if flags["dynamics"] == "movie":
        unused = tuple(n for n in _SETTINGS if n not in (*OF_MOVIES, "mend", "temperature", "seed"))
    for name in unused:
        if name in settings:
            raise InputError(
                f"--{name} has no meaning for {flags['dynamics']} dynamics; leave it out."
            )
    return settings


def _movie(files: list[Path], flags: dict[str, Any], settings: dict[str, Any]) -> "Movie":
    """Say what was read, and put any mask among the settings in the place of its file."""
    from jaxthermo.io.readers.movies import read_mask, read_movie
    from jaxthermo.io.readers.request import checked

    movie = read_movie(files, request := checked(**flags))
    say(movie.notes)
    if "mask" in settings:
        settings["mask"] = read_mask(settings["mask"], request)
    return movie


def _taken(reading: Reading, out: Path, settings: dict[str, Any]) -> "jt.Trajectories | jt.Events":
    """Say what was read, and put any period that the files state among the settings."""
    data, files, period = reading
    results = {(out / name).resolve() for name in (*RESULT_FILES, *COMPARISON_FILES)}
    if {file.resolve() for file in files} & results:
        raise InputError("The results would replace an input file; choose another --out.")
    say(data.notes)
    if period and "period" not in settings:
        settings["period"] = period
        say(["That period is used."])
    return data


def _parted(data: "jt.Trajectories", count: int) -> list["jt.Trajectories"]:
    """The coordinates, and the last so many columns. A control needs no common clock."""
    data = data.aligned()
    return [
        replace(data, values=data.values[:, own], coordinates=data.coordinates[own])
        for own in (slice(-count), slice(-count, None))
    ]


def _running(fit: Any, data: "jt.Trajectories | jt.Events", under: dict[str, Any]) -> Any:
    """Of every track; None where that table would be huge, which leaves the fit's own few."""
    size = fit.paths * len(fit.times) if isinstance(data, jt.Events) else fit.points
    with suppress(InputError):
        if size <= _MOST_RUNNING:
            return fit.path_ledger(data, **under)
    say(["running.csv holds only some of the tracks; path_ledger gives any others."])
    return None


def _parsed_all(settings: dict[str, Any], data: Any) -> tuple[dict[str, Any], Any]:
    """Those of the front door, and the stiffness, which is checked before a long fit."""
    from jaxthermo.results.memory import checked_stiffness

    found: dict[str, Any] = settings | {
        n: _parsed(n, settings[n]) for n in {"model", *_CONSTANTS} & {*settings}
    }
    if (stiffness := found.pop("stiffness", None)) is not None:
        checked_stiffness(stiffness, data.values.shape[1])
    return found, stiffness


def _shown(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the report's flags out. They are checked before a long fit."""
    shown = {name: flags.pop(name) for name in ("radius", "pictures")}
    require_kind(shown["pictures"])
    if shown["radius"] is not None and not (shown["radius"] > 0 and flags["temperature"]):
        raise InputError("--radius must be positive, and needs --temperature.")
    return shown


def _write(fit: Any, out: Path, running: Any, radius: float | None, **settings: Any) -> None:
    """A fit that shows no trap is still saved, if a radius was given in vain."""
    from jaxthermo.results.wording import asked_figures, trap_of

    try:
        trap_of(fit, radius)
    except InputError as error:
        say([f"--radius was left out. {error}"])
        radius = None
    with withheld() as doubts:
        figures = asked_figures(fit, settings["stiffness"], radius)
        say([*(f"{name}: {text}" for name, text in figures.items()), *doubts])
        doubts.clear()
        jt.report.write(fit, out, running=running, radius=radius, **settings)
    say(doubts)


@kept_compilations()
def demo(out: Path, paths: int, seed: int, overwrite: bool, command: str) -> None:
    """The paper's five beads, scored on paths that the fit has not seen."""
    from matplotlib.figure import Figure

    require_room(out, RESULT_FILES, overwrite)
    if seed < 0:
        raise InputError("seed must not be negative.")
    system, steps, dt = jt.systems.paper_beads(), 60, 0.01
    say([f"Simulating and fitting {paths:,} paths of five beads that relax between two baths."])
    fresh = system.sample(2000, steps, dt, seed=seed + 1)
    with withheld():
        fit = jt.overdamped.fit(system.sample(paths, steps, dt, seed=seed), dt, seed=seed)
        learned, exact = fit.path_entropy(fresh), system.path_entropy(fresh, dt)
    missed = jt.systems.unexplained_variance(learned[:, -1], exact[:, -1])
    score = f"{len(fresh):,} fresh paths: 1 − R² = {missed:.4f}"
    entropy, diffusion = system.entropy(steps * dt), system.diffusion(fresh[0, 0])
    rows = [
        ("mean entropy", fit.entropy.value, entropy),
        ("mean rate", fit.rate.value, entropy / (steps * dt)),
    ]
    diffusions = zip(np.diag(fit.mean_diffusion), np.diag(diffusion), strict=True)
    rows += [(f"D of bead {bead}", *pair) for bead, pair in enumerate(diffusions, 1)]
    print(f"\n{fit}\n\n{'':14}{'estimate':>10}{'truth':>10}")
    print(*(f"{name:14}{value:10.3f}{truth:10.3f}" for name, value, truth in rows), sep="\n")
    print(f"\nEntropy of {score}")
    figure = Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    jt.report.plot_paths(fit.times, learned[:6], left, truth=exact[:6])
    right.axline((0, 0), slope=1, color="grey", lw=0.8)
    right.plot(exact[:, -1], learned[:, -1], ".", ms=3, color="#1f63a8")
    right.set(xlabel="exact entropy (k_B)", ylabel="learned entropy (k_B)")
    right.set_title(score, loc="left", fontsize="medium")
    right.spines[["top", "right"]].set_visible(False)
    jt.report.write(fit, out, overwrite=overwrite, command=command, figure=figure)
    print(f"Wrote {out / 'report.html'} and the files beside it.")


def _instrument(texts: dict[str, str]) -> "jt.Instrument":
    known: dict[str, Any] = {name: _parsed(name, text) for name, text in texts.items()}
    if "lines" in known and known["lines"] is None:
        known["lines"] = ()
    return jt.Instrument(**known)


def _parsed(name: str, text: str) -> object:
    """A model, one number, or a number for each coordinate."""
    kind, _, size = text.casefold().partition(":")
    models = {model.casefold(): model for model in jt.models.__all__ if model != "Custom"}
    takes_model = name in ("model", "diffusion")
    try:
        if takes_model and kind in models and not (size and kind in ("mlp", "table")):
            return getattr(jt.models, models[kind])(*([int(size)] if size else []))
        if name != "model":
            parts = text.casefold().split(",")
            numbers = [None if part.strip() in ("", "none") else float(part) for part in parts]
            return numbers[0] if len(numbers) == 1 else numbers
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    listed = "polynomial:N, fourier:N, radial, radial:N or mlp"
    choices = {"model": f"table, {listed}", "diffusion": f"numbers, {listed}"}
    wanted = choices.get(name, "numbers parted by commas")
    raise InputError(f"--{name.replace('_', '-')} must be {wanted}, not {text!r}.")

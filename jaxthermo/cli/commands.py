"""What the commands do."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxthermo as jt
from jaxthermo._errors import InputError, ReliabilityWarning
from jaxthermo._files import RESULT_FILES, require_room
from jaxthermo.cli.cache import kept_compilations
from jaxthermo.cli.words import say

# Flags that are parsed from text, and that not every dynamics has.
_CONSTANTS = ("period", "diffusion", "damping")
_SWITCHES = ("stationary", "measurement_error", "propagate", "mend", "instrument")
_SETTINGS = ("model", "order", "seed", *_SWITCHES, *_CONSTANTS)
_OF_THE_INSTRUMENT = ("exposure", "noise", "response", "lines", "drift", "misread", "dead_time")
_UNUSED = {"overdamped": ("damping",), "jump": (*_CONSTANTS, "mend")}


def fit_files(command: str, files: list[Path], out: Path, overwrite: bool, **flags: Any) -> None:
    """Read, fit and write. `flags` are keywords of `read` and of the front door."""
    from jaxthermo.io.readers.ensemble import read_all
    from jaxthermo.io.readers.request import checked

    require_room(out, RESULT_FILES, overwrite)
    settings = {name: value for name in _SETTINGS if (value := flags.pop(name)) is not None}
    known = {name: text for name in _OF_THE_INSTRUMENT if (text := flags.pop(name)) is not None}
    if known:
        if settings.get("instrument") is False:
            raise InputError("--no-instrument rules out the flags that describe an instrument.")
        settings["instrument"] = _instrument(known)
    dynamics = flags["dynamics"]
    for name in _UNUSED.get(dynamics, ()):
        if name in settings:
            raise InputError(f"--{name} has no meaning for {dynamics} dynamics; leave it out.")
    data, read, period = read_all(files, checked(**flags))
    if {file.resolve() for file in read} & {(out / name).resolve() for name in RESULT_FILES}:
        raise InputError("The results would replace an input file; choose another --out.")
    say(data.notes)
    if period and "period" not in settings:
        settings["period"] = period
        say(["That period is used."])
    with kept_compilations():
        _fit(data, dynamics, settings, out, overwrite, command)


def _fit(
    data: "jt.Trajectories | jt.Events",
    dynamics: str,
    settings: dict[str, Any],
    out: Path,
    overwrite: bool,
    command: str,
) -> None:
    for name in {"model", *_CONSTANTS} & {*settings}:
        settings[name] = _parsed(name, settings[name])
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        fit = getattr(jt, dynamics).fit(data, **settings)
    say(fit.notes[len(data.notes) :])
    print(f"\n{fit}", flush=True)
    jt.report.write(fit, out, overwrite=overwrite, command=command)
    print(f"\nWrote {out / 'report.html'} and the files beside it.")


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
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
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

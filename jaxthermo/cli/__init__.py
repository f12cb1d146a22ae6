"""The command line. Only the flags live here, so that `--help` loads nothing heavy."""

import atexit
import gc
import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxthermo import __version__
from jaxthermo._errors import InputError
from jaxthermo.cli.words import joined

_app = typer.Typer(
    help="Learn forces, diffusion and the entropy of each path from measured trajectories.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _option(text: str, value: str | None = None, *names: str) -> object:
    return typer.Option(*names, help=text, metavar=value, show_default=False)


_Overwrite = Annotated[bool, _option("Replace earlier results in the folder.", None, "--overwrite")]
_Seed = Annotated[int, _option("Seed of all randomness; 0 by default.", "N")]


OF_MOVIES = ("mask", "periodic", "spacing", "method")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxthermo {__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


@_app.command("demo")
def _demo(
    context: typer.Context,
    out: Annotated[Path, _option("Folder for the results; out/demo by default.", "DIR")] = Path(
        "out/demo"
    ),
    paths: Annotated[int, _option("Paths to simulate; 10000 by default.", "N")] = 10_000,
    seed: _Seed = 0,
    overwrite: _Overwrite = False,
) -> None:
    """Simulate five beads, fit them, and compare with the exact answer."""
    from jaxthermo.cli.commands import demo

    demo(out, paths, seed, overwrite, context.obj)


@_app.command("fit")
def _fit(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(help="Files, folders or patterns, as one ensemble.", metavar="FILE..."),
    ],
    out: Annotated[Path, _option("Folder for the results.", "DIR")],
    dynamics: Annotated[
        str, _option("overdamped (default), underdamped, jump, particles or movie.", "KIND")
    ] = "overdamped",
    dt: Annotated[
        float | None, _option("Time between frames, in place of the file's.", "H")
    ] = None,
    period: Annotated[
        str | None, _option("Period of all coordinates, or of each: 6.28,none.", "P")
    ] = None,
    time: Annotated[
        str | None, _option("Column of times or frames, by name or number from 1.", "COL")
    ] = None,
    track: Annotated[str | None, _option("Columns that name each row's track.", "A,B")] = None,
    coords: Annotated[
        str | None, _option("Columns of coordinates, or the column of states.", "A,B")
    ] = None,
    velocity: Annotated[str | None, _option("Columns of measured velocities.", "A,B")] = None,
    dwell: Annotated[str | None, _option("Column of an event list's durations.", "COL")] = None,
    kind: Annotated[str | None, _option("Column of the particles' kinds.", "COL")] = None,
    heading: Annotated[
        str | None, _option("Column of their angles, or of unit vectors.", "A,B")
    ] = None,
    wide: Annotated[bool, _option("Every column but time is one path.", None, "--wide")] = False,
    variable: Annotated[
        str | None, _option("The array, table, group or atoms to read.", "NAME")
    ] = None,
    axes: Annotated[
        str | None, _option("That array's axes, such as frames,dim,paths.", "A,B,C")
    ] = None,
    sheet: Annotated[str | None, _option("The sheet of a workbook.", "NAME")] = None,
    topology: Annotated[
        Path | None, _option("Names the atoms of a molecular trajectory.", "FILE")
    ] = None,
    clock: Annotated[
        str | None, _option("For tracks that start apart: absolute, or track.", "KIND")
    ] = None,
    cycle: Annotated[
        float | None, _option("Cut a repeated protocol into cycles this long.", "T")
    ] = None,
    every: Annotated[int, _option("Keep only every n-th frame.", "N")] = 1,
    min_likelihood: Annotated[
        float | None, _option("Less certain points are gaps; 0.6 by default.", "P")
    ] = None,
    decimal: Annotated[
        str | None, _option("The decimal mark, if the file leaves doubt.", "MARK")
    ] = None,
    encoding: Annotated[
        str | None, _option("The text's code page, if it is not Unicode.", "NAME")
    ] = None,
    time_unit: Annotated[str | None, _option("Name of the unit of time.", "NAME")] = None,
    length_unit: Annotated[str | None, _option("Name of the unit of length.", "NAME")] = None,
    time_format: Annotated[
        str | None, _option("day-first, month-first, h:m, m:s, serial or number.", "KIND")
    ] = None,
    model: Annotated[
        str | None, _option("polynomial:N, fourier:N, radial, radial:N, mlp or table.", "NAME")
    ] = None,
    order: Annotated[int | None, _option("Order of the stencil.", "N")] = None,
    stationary: Annotated[bool | None, _option("Whether the data are in a steady state.")] = None,
    measurement_error: Annotated[
        bool | None, _option("Whether to correct for noise and blur.")
    ] = None,
    mend: Annotated[bool | None, _option("Whether to undo leaps and filled gaps.")] = None,
    instrument: Annotated[
        bool | None, _option("Whether to find and undo the instrument; see the next seven.")
    ] = None,
    exposure: Annotated[str | None, _option("Known time over which a frame averages.", "T")] = None,
    noise: Annotated[str | None, _option("Known sd of the noise: one, or one each.", "SD")] = None,
    response: Annotated[str | None, _option("Known time constant of the detector.", "T")] = None,
    lines: Annotated[str | None, _option("Frequencies to remove, or none.", "F,G")] = None,
    drift: Annotated[str | None, _option("0 keeps a slow drift; 1 removes it.", "SIZE")] = None,
    misread: Annotated[str | None, _option("Known chance of a wrong state.", "P")] = None,
    dead_time: Annotated[str | None, _option("Shorter dwells are known to be lost.", "T")] = None,
    diffusion: Annotated[
        str | None, _option("Known D (one number, or one each), or a model.", "D")
    ] = None,
    damping: Annotated[str | None, _option("Known friction over mass.", "RATE")] = None,
    propagate: Annotated[
        bool | None, _option("Whether a transient may be carried forward from its fitted dynamics.")
    ] = None,
    hidden: Annotated[int | None, _option("Unseen coordinates or states; 0 for none.", "N")] = None,
    scheme: Annotated[
        str | None, _option('Hidden states, as in "A(0) - B(0) - C(1)".', "TEXT")
    ] = None,
    stiffness: Annotated[
        str | None, _option("Of the trap in k_BT/length², for the heat.", "K")
    ] = None,
    box: Annotated[str | None, _option("The particles' periodic sides: 10,none.", "L")] = None,
    inertia: Annotated[
        bool | None, _option("The particles have inertia.", None, "--inertia")
    ] = None,
    cutoff: Annotated[float | None, _option("Up to which their pairs are listed.", "R")] = None,
    mask: Annotated[
        Path | None, _option("A movie's sites that count: not 0 in it.", "FILE")
    ] = None,
    periodic: Annotated[
        bool | None, _option("The movie's grid wraps round.", None, "--periodic")
    ] = None,
    spacing: Annotated[str | None, _option("Of its pixels: one, or one each.", "H")] = None,
    method: Annotated[str | None, _option("What it shows: medium or object.", "KIND")] = None,
    control: Annotated[str | None, _option("Columns of a recorded protocol.", "A,B")] = None,
    temperature: Annotated[float | None, _option("Of the bath, for joules and pN.", "K")] = None,
    radius: Annotated[
        float | None, _option("Of the bead, in the file's unit, for the viscosity.", "R")
    ] = None,
    pictures: Annotated[str | None, _option("Also save them as pdf or svg.", "KIND")] = None,
    seed: _Seed = 0,
    overwrite: _Overwrite = False,
) -> None:
    """Fit a file of paths, states, events or frames. What is not given is chosen from the data."""
    flags = {name: value for name, value in locals().items() if name != "context"}
    from jaxthermo.cli.commands import fit_files

    fit_files(context.obj, **flags)


def _inspect(**flags: Any) -> None:
    """Show what is read from a file, and the command that fits it."""
    from jaxthermo.cli.inspection import inspect_files

    inspect_files(_READING, **flags)


# The flags of fit that come before the model's say how to read, and inspect takes them too.
_FLAGS = inspect.signature(_fit).parameters
_READING = {
    name: _FLAGS[name]
    for name in [*_FLAGS][: [*_FLAGS].index("model")]
    if name not in ("context", "out", "period")
}
vars(_inspect)["__signature__"] = inspect.Signature(list(_READING.values()))
_app.command("inspect")(_inspect)


def _compare(context: typer.Context, **flags: Any) -> None:
    """Fit conditions with one model: each FILE, folder or pattern, or each --group of rows."""
    from jaxthermo.cli.commands import compare_files

    compare_files(context.obj, **flags)


_GROUP = Annotated[str | None, _option("Column that names each row's condition.", "COL")]
vars(_compare)["__signature__"] = inspect.Signature(
    [
        *(flag for name, flag in _FLAGS.items() if name not in ("control", *OF_MOVIES)),
        _FLAGS["control"].replace(name="group", annotation=_GROUP),
    ]
)
_app.command("compare")(_compare)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Bad input gives one line on stderr, and the exit code 2."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if arguments is None:
        # Searching the libraries' many lasting objects for garbage costs a tenth of a short run.
        # A threshold of 100,000 still spent 0.16 s on it.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # A console with a legacy code page lacks ± and the like.
        getattr(stream, "reconfigure", dict)(errors="replace")
    try:
        code = _app(words, "jaxthermo", standalone_mode=False, obj=joined(["jaxthermo", *words]))
    except Exception as error:
        if hasattr(error, "format_message"):
            text = f"{error.format_message()} See jaxthermo --help."
        elif isinstance(error, InputError):
            text = str(error)
        else:
            raise
        print("error:", " ".join(text.split()), file=sys.stderr)
        code = 2
    if code:
        sys.exit(code)

"""Read what laboratories save: file → table or array → points → tracks or events."""

import os
from collections.abc import Sequence
from typing import Literal

from jaxthermo.data.events import Events
from jaxthermo.data.movies import Movie
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers.ensemble import read_all
from jaxthermo.io.readers.movies import read_movie
from jaxthermo.io.readers.request import USUAL_LIKELIHOOD, Column, checked
from jaxthermo.io.readers.sources import Readable


def read(
    source: Readable | Sequence[Readable],
    *,
    dynamics: Literal["overdamped", "underdamped", "jump", "particles", "movie"] = "overdamped",
    dt: float | None = None,
    time: Column | None = None,
    track: Column | Sequence[Column] | None = None,
    coords: Column | Sequence[Column] | None = None,
    velocity: Column | Sequence[Column] | None = None,
    dwell: Column | None = None,
    wide: bool = False,
    variable: str | None = None,
    axes: str | None = None,
    sheet: Column | None = None,
    clock: Literal["absolute", "track"] | None = None,
    cycle: float | None = None,
    every: int = 1,
    min_likelihood: float = USUAL_LIKELIHOOD,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    length_unit: str | None = None,
    time_format: str | None = None,
    distributed: bool = False,
    kind: Column | None = None,
    heading: Column | Sequence[Column] | None = None,
    topology: str | os.PathLike[str] | None = None,
) -> Trajectories | Events | Movie:
    """Read paths, states, events or a movie. The result's `notes` say what was understood.

    A column is given by name or by its number from 1; in `.mat`, `.npz` and HDF5 files a name
    picks a variable. Columns left at None are recognised by their usual names.

    Args:
        source: A file or a pandas DataFrame; or a folder, a pattern such as "runs/*.csv" or a
            list, whose files form one ensemble.
        dynamics: "jump" reads states or events; "underdamped" also reads velocities, and
            "particles" any kinds, headings and box. "movie" reads a stack or a folder of images.
        dt: Time between frames, in place of the file's.
        time: Column of times or frame numbers; for events, of their starts.
        track: Column that says which track a row belongs to, or several that do so together.
        coords: Columns of coordinates, the column of states, or a movie's channels; a list
            or "A,B".
        velocity: Columns of measured velocities.
        dwell: Column of an event list's durations.
        wide: Every column but time is one path; columns such as x1, y1 pair up.
        variable: The array, table or group to read from a file that holds several. Of molecular
            dynamics, the atoms, as in "name OW".
        axes: That array's axes, such as "frames,dim,paths" or "y,x,channels,frames".
        sheet: The sheet of a workbook.
        clock: For tracks that start at different times: "absolute", or "track" to time each from
            its own start. By default they are pooled as a steady state.
        cycle: Cut a repeated protocol into one track for each cycle of this duration.
        every: Keep only every n-th frame.
        min_likelihood: A point with a lower tracker's confidence is lost. SLEAP's scores count
            only if this is given.
        decimal: The decimal mark, where a file leaves it in doubt.
        encoding: The text's code page, where it has no mark and is not UTF-8.
        time_unit: Name of the unit of time. Nothing is converted.
        length_unit: Name of the unit of length. Nothing is converted, and "deg" keeps longitudes
            and latitudes as they are.
        time_format: Where a file leaves it in doubt: "day-first" or "month-first" for dates,
            "h:m" or "m:s" for 12:30, "serial" or "number" for what could be a spreadsheet's days.
        distributed: Every process of `jax.distributed` makes this call. Each then opens only its
            share of the files, and gets the rest from the others.
        kind: Column of the particles' kinds.
        heading: Column of their angles, or the columns of a unit vector.
        topology: The file that names the atoms of a molecular trajectory, unless it lies beside it
            under the same name.

    Raises:
        InputError: Naming what is wrong or ambiguous, and the cure.

    >>> np.savetxt("bead.txt", [[0.0, 1.2], [0.5, 1.5], [1.5, 1.1]], header="time x")
    >>> jt.read("bead.txt").notes[-1]
    'Read 1 track, 3 points, 1 gaps, 1 coordinate; dt = 0.5.'
    """
    request = checked(**{name: value for name, value in locals().items() if name != "source"})
    return read_movie(source, request) if dynamics == "movie" else read_all(source, request).data

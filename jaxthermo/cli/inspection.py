"""Show what is read from a file, without loading JAX."""

from collections.abc import Mapping
from inspect import Parameter
from pathlib import Path
from typing import Any

import numpy as np

from jaxthermo.cli.words import joined, say
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers.columns import StatesError
from jaxthermo.io.readers.ensemble import read_all
from jaxthermo.io.readers.movies import read_movie
from jaxthermo.io.readers.request import checked
from jaxthermo.io.readers.table import listed

_MOST_STATES = 10


def inspect_files(defaults: Mapping[str, Parameter], files: list[Path], **flags: Any) -> None:
    """`flags` are keywords of `read`; those that differ from `defaults` go into the command."""
    if flags["dynamics"] == "movie":
        movie = read_movie(files, checked(**flags))
        say([*movie.notes, *(f"Warning: {text}" for text in movie.warnings)])
        _suggest(defaults, files, flags, [] if movie.dt else ["--dt", "1"])
        return
    try:
        data, _, period = read_all(files, checked(**flags))
    except StatesError:
        flags["dynamics"] = "jump"
        data, _, period = read_all(files, checked(**flags))
    lengths = np.diff(data.offsets)
    rows = "points" if isinstance(data, Trajectories) else "dwells"
    say(data.notes)
    say(
        [
            f"Tracks: {listed(data.ids)}; {lengths.min():,} to {lengths.max():,} {rows} each, "
            f"with a median of {np.median(lengths):,.0f}.",
            f"Units: {data.time_unit or 'none stated'} for time"
            + (
                "."
                if data.labels
                else f", {getattr(data, 'length_unit', '') or 'none stated'} for length."
            ),
            *(f"Warning: {text}" for text in data.warnings),
        ]
    )
    if isinstance(data, Trajectories) and not data.labels and _could_be_states(data):
        say(["The values are a few whole numbers; if they are states, add --dynamics jump."])
    _suggest(defaults, files, flags, ["--period", period] if period else [])


def _suggest(
    defaults: Mapping[str, Parameter], files: list[Path], flags: dict[str, Any], more: list[str]
) -> None:
    words = ["jaxthermo", "fit", *map(str, files)]
    for name, value in flags.items():
        if value != defaults[name].default:
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    print("\nTo fit it:\n  " + joined([*words, *more, "--out", "results"]))


def _could_be_states(data: Trajectories) -> bool:
    seen = np.unique(data.values[:100_000])
    return data.values.shape[1] == 1 and len(seen) <= _MOST_STATES and not (seen % 1).any()

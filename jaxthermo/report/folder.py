"""The folder of results."""

import csv
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.figure import Figure
from pyarrow import csv as arrow_csv

from jaxthermo import __version__
from jaxthermo._errors import InputError, withheld
from jaxthermo._files import COMPARISON_FILES, RESULT_FILES, printable, staged
from jaxthermo._progress import progress
from jaxthermo._shapes import MatrixLike
from jaxthermo.conditions import Comparison
from jaxthermo.estimators.solution import Estimate
from jaxthermo.io.saved import save
from jaxthermo.report.page import page, rendered
from jaxthermo.report.pictures import drawn, pictures, pixels, png, tiled
from jaxthermo.report.plots import plot_conditions
from jaxthermo.report.tracks import own_ledger
from jaxthermo.results.base import Fit
from jaxthermo.results.langevin import LangevinFit

SUMMARY_VERSION = 1


def summary(fit: Fit, stiffness: MatrixLike | None = None) -> dict[str, Any]:
    """The content of `summary.json`. What does not apply to the dynamics is None.

    The `stiffness` is that of `fit.dissipation`.

    >>> fit = jt.jump.fit(jt.Counts.from_matrix([[0, 20], [20, 0]], 60.0))
    >>> summary(fit)["warning_codes"]
    ['few-jumps']
    """
    with withheld():
        dissipation = fit.dissipation(stiffness)
    return _plain(
        {
            "format_version": SUMMARY_VERSION,
            "jaxthermo": __version__,
            **{name: getattr(fit, name) for name in ("dynamics", "method", "error_budget")},
            **{name: getattr(fit, name) for name in ("entropy", "rate", "rate_by_order")},
            "diffusion": getattr(fit, "mean_diffusion", None),
            **{name: getattr(fit, name) for name in ("dt", "paths", "points", "time_unit")},
            **{name: getattr(fit, name, None) for name in _PARTICULARS},
            **{name: getattr(fit, name) for name in ("settings", "warnings", "notes")},
            "rate_map": _rate_map(fit),
            "warning_codes": fit._codes,
            "instrument": fit.instrument and asdict(fit.instrument),
            "spectral_rate": fit.spectral_rate,
            "irreversibility": fit.irreversibility,
            "dissipation": dissipation,
            "stiffness": None if stiffness is None else np.asarray(stiffness),
            "memory": fit.memory and {name: getattr(fit.memory, name, None) for name in _OF_MEMORY},
            "diffusion_estimate": fit.diffusion_estimate
            if isinstance(fit, LangevinFit) and fit._replicas
            else None,
            "thermal_energy": {"J": fit.thermal_energy(), "pN nm": fit.thermal_energy("pN nm")}
            if fit.temperature
            else None,
        }
    )


_OF_MEMORY = ("hidden", "times", "states", "labels", "rates")
_PARTICULARS = (
    *("length_unit", "coordinates", "noise", "damping", "states", "edges", "edge_rates"),
    *("kinds", "kind_heat", "cutoff", "spacing"),
)
# Entries. A larger map is only in the saved fit.
_LARGEST_MAP = 2**14


def _rate_map(fit: Fit) -> Estimate[np.ndarray] | None:
    with suppress(InputError):
        found = getattr(fit, "rate_map", None)
        return found if found and found.value.size <= _LARGEST_MAP else None
    return None


@progress("Writing the results")
def write(
    fit: Fit,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    command: str = "",
    figure: Figure | None = None,
    running: pd.DataFrame | None = None,
    stiffness: MatrixLike | None = None,
) -> None:
    """Write `report.html`, `summary.json`, `figure.png`, `fit.npz` and three tables.

    Args:
        fit: Any fit.
        folder: Made if need be. Nothing in it changes until every file is complete.
        overwrite: Whether earlier results may be replaced.
        command: How to repeat the run, for the page and the summary.
        figure: Your own figure, which leads the page and becomes `figure.png`.
        running: A `path_ledger`, for `running.csv`. By default it is that of the tracks which the
            fit keeps for its pictures; steady ones are then timed from their own starts.
        stiffness: Of the trap, for the heat that `fit.dissipation` gives with it.

    >>> write(jt.jump.fit(jt.Counts.from_matrix([[0, 900], [900, 0]], 60.0)), "results")
    >>> jt.load("results").points
    1800
    """
    command = printable(command)
    with staged(Path(folder), RESULT_FILES, overwrite) as scratch:
        save(fit, scratch / "fit.npz")
        tracks = map(_as_text, fit.ids.tolist())
        _write_csv(
            scratch / "paths.csv",
            ("track", "entropy"),
            zip(tracks, fit.entropies.tolist(), strict=True),
        )
        curve = np.column_stack([fit.times, *fit.rate_curve]).tolist()
        _write_csv(scratch / "rate.csv", ("time", "rate", "stderr", "systematic"), curve)
        with withheld():
            ledger = own_ledger(fit)
        _write_running(
            scratch / "running.csv", ledger.table() if ledger and running is None else running
        )
        found = pictures(fit, ledger)
        (scratch / "figure.png").write_bytes(
            png(lead := pixels(figure) if figure else tiled(found))
        )
        found = {"": {"The main figure": lead}} | found if figure else found
        (scratch / "report.html").write_text(page(fit, found, command, stiffness), "utf-8")
        text = json.dumps(summary(fit, stiffness) | {"command": command}, indent=2, allow_nan=False)
        (scratch / "summary.json").write_text(text + "\n", encoding="utf-8")


def folders_of(conditions: Iterable[str]) -> dict[str, str]:
    """A folder for each condition, whose name every system takes."""
    safe = (re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[-40:] for name in conditions)
    return dict(zip(conditions, (f"{n}-{own}" for n, own in enumerate(safe, 1)), strict=True))


def write_comparison(found: Comparison, folder: Path, overwrite: bool, command: str) -> None:
    """The page and the table above the conditions' own folders."""
    picture = drawn(partial(plot_conditions, found.fits))
    assert picture
    with staged(folder, COMPARISON_FILES, overwrite) as scratch:
        table = found.table()
        rows = [(_as_text(name), *row) for name, *row in table.itertuples()]
        _write_csv(scratch / "comparison.csv", ("condition", *table), rows)
        values = {
            "fits": found.fits,
            "sentences": found._sentences(),
            "folders": folders_of(found.fits),
        }
        text = rendered(
            "comparison.html", {"The rates": dict([picture])}, printable(command), **values
        )
        (scratch / "comparison.html").write_text(text, "utf-8")


def _write_running(path: Path, table: pd.DataFrame | None) -> None:
    """PyArrow writes millions of rows far faster than pandas does."""
    if table is None:
        return _write_csv(path, ("track", "time", "entropy"), [])
    if table.index.names != ["track", "time"]:
        raise InputError("running must be a table from path_ledger.")
    (tracks, times), (track, time) = table.index.levels, table.index.codes
    columns = {"track": pa.array(map(_as_text, tracks), pa.string()).take(track)}
    columns["time"] = pa.array(np.array([float(f"{t:.12g}") for t in times])[time])
    columns |= {name: pa.array(table[name].to_numpy("f4")) for name in table}
    with path.open("wb") as file:
        file.write(f"{','.join(columns)}\n".encode())
        arrow_csv.write_csv(pa.table(columns), file, arrow_csv.WriteOptions(include_header=False))


def _plain(value: object) -> Any:
    if isinstance(value, Estimate):
        return _plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and math.isinf(value):
        return None
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _as_text(name: object) -> str:
    """A spreadsheet would run a name that opens like a formula; an apostrophe prevents that."""
    text = printable(str(name))
    formula = re.match(r"\s*[-=+@]|[\t\r]", text) and not re.fullmatch(r"-?\d+", text)
    return f"'{text}" if formula else text


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(header)
        # Quoted, so that no spreadsheet finds a cell of its own after a semicolon in a name.
        csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)

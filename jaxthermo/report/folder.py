"""The folder of results."""

import base64
import csv
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxthermo._errors import InputError, warn, withheld
from jaxthermo._files import (
    COMPARISON_FILES,
    PICTURES,
    RESULT_FILES,
    printable,
    require_kind,
    staged,
)
from jaxthermo._progress import progress
from jaxthermo._shapes import MatrixLike
from jaxthermo.conditions import Comparison
from jaxthermo.estimators.solution import Estimate
from jaxthermo.io.saved import save
from jaxthermo.report.kept import own_ledger
from jaxthermo.report.page import Pictures, page, rendered
from jaxthermo.results import wording
from jaxthermo.results.base import Fit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.methods import methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_VERSION = 1
# A PNG of one clear pixel.
_BLANK = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)


def summary(
    fit: Fit, stiffness: MatrixLike | None = None, radius: float | None = None
) -> dict[str, Any]:
    """The content of `summary.json`. What does not apply to the dynamics is None.

    The `stiffness` is that of `fit.dissipation`, and the `radius` that of `fit.trap`.

    >>> fit = jt.jump.fit(jt.Counts.from_matrix([[0, 20], [20, 0]], 60.0))
    >>> summary(fit)["warning_codes"]
    ['few-jumps']
    """
    with withheld():
        dissipation, trap = fit.dissipation(stiffness), wording.trap_of(fit, radius)
    return _plain(
        {
            "format_version": SUMMARY_VERSION,
            "jaxthermo": fit.version,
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
            "trap": trap or None,
            "methods": methods(fit),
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
    figure: "Figure | None" = None,
    running: pd.DataFrame | None = None,
    stiffness: MatrixLike | None = None,
    radius: float | None = None,
    pictures: Literal["pdf", "svg"] | None = None,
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
        radius: Of the bead, for the viscosity that `fit.trap` gives with it.
        pictures: Also save each picture in this format, in the folder `pictures`.

    >>> write(jt.jump.fit(jt.Counts.from_matrix([[0, 900], [900, 0]], 60.0)), "results")
    >>> jt.load("results").points
    1800
    """
    command = printable(command)
    require_kind(pictures)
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
            ledger, asked = own_ledger(fit), wording.asked_figures(fit, stiffness, radius)
        _write_running(
            scratch / "running.csv", ledger.table() if ledger and running is None else running
        )
        text = json.dumps(
            summary(fit, stiffness, radius) | {"command": command}, indent=2, allow_nan=False
        )
        (scratch / "summary.json").write_text(text + "\n", encoding="utf-8")
        found, lead, trouble, vectors = _drawn(
            lambda own: own.panels(fit, ledger), figure, pictures
        )
        (scratch / "figure.png").write_bytes(lead or _BLANK)
        (scratch / "report.html").write_text(page(fit, found, command, asked, trouble), "utf-8")
    if pictures:
        _write_vectors(Path(folder, PICTURES), vectors, pictures, overwrite)
    if trouble:
        warn(trouble, stacklevel=3)


def _drawn(
    panels: Callable[[Any], Iterable], lead: "Figure | None", kind: str | None
) -> tuple[Pictures, bytes, str, dict[str, bytes]]:
    """Whatever goes wrong here, the numbers are still written."""
    try:
        from jaxthermo.report import drawing, pictures

        found, main, failures, vectors = drawing.drawn(panels(pictures), lead, kind)
    except Exception as error:
        found, main, failures, vectors = {}, b"", [error], {}
    causes = (printable(repr(error))[:300] for error in failures[:1])
    which = f"{len(failures)} of the" if found else "The"
    trouble = "".join(
        f"{which} pictures could not be drawn: {own}. The numbers stand." for own in causes
    )
    return found, main, trouble, vectors


def _write_vectors(folder: Path, files: dict[str, bytes], kind: str, overwrite: bool) -> None:
    """Those of an earlier fit would pass for this one's, and go."""
    words = ("-".join(re.findall("[a-z0-9]+", title.lower()))[:48] for title in files)
    names = [f"{number:02}-{own}.{kind}" for number, own in enumerate(words, 1)]
    earlier = {*folder.glob(f"[0-9][0-9]-*.{kind}")} if overwrite else set()
    with staged(folder, names, overwrite) as scratch:
        for name, content in zip(names, files.values(), strict=True):
            (scratch / name).write_bytes(content)
    for path in earlier - {folder / name for name in names}:
        path.unlink()


def folders_of(conditions: Iterable[str]) -> dict[str, str]:
    """A folder for each condition, whose name every system takes."""
    safe = (re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[-40:] for name in conditions)
    return dict(zip(conditions, (f"{n}-{own}" for n, own in enumerate(safe, 1)), strict=True))


def write_comparison(found: Comparison, folder: Path, overwrite: bool, command: str) -> None:
    """The page and the table above the conditions' own folders."""
    pictures, _, trouble, _ = _drawn(lambda own: own.of_conditions(found.fits), None, None)
    with staged(folder, COMPARISON_FILES, overwrite) as scratch:
        table = found.table()
        rows = [(_as_text(name), *row) for name, *row in table.itertuples()]
        _write_csv(scratch / "comparison.csv", ("condition", *table), rows)
        values = {
            "fits": found.fits,
            "trouble": trouble,
            "sentences": found._sentences(),
            "rows": found._side_by_side(),
            "folders": folders_of(found.fits),
        }
        text = rendered("comparison.html", pictures, printable(command), **values)
        (scratch / "comparison.html").write_text(text, "utf-8")
    if trouble:
        warn(trouble, stacklevel=2)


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

"""The folder of results."""

import csv
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxthermo import __version__
from jaxthermo._files import RESULT_FILES, printable, staged
from jaxthermo.io.saved import save
from jaxthermo.pipeline.values import Estimate
from jaxthermo.report.page import overview, page, png
from jaxthermo.results.base import Fit

SUMMARY_VERSION = 1


def summary(fit: Fit) -> dict[str, Any]:
    """The content of `summary.json`. What does not apply to the dynamics is None.

    >>> fit = jt.jump.fit(jt.Counts.from_matrix([[0, 20], [20, 0]], 60.0))
    >>> summary(fit)["warning_codes"]
    ['few-jumps']
    """
    return _plain(
        {
            "format_version": SUMMARY_VERSION,
            "jaxthermo": __version__,
            "dynamics": fit.dynamics,
            **{name: getattr(fit, name) for name in ("entropy", "rate", "rate_by_order")},
            "diffusion": getattr(fit, "mean_diffusion", None),
            **{name: getattr(fit, name) for name in ("dt", "paths", "points", "time_unit")},
            **{name: getattr(fit, name, None) for name in _PARTICULARS},
            **{name: getattr(fit, name) for name in ("settings", "warnings", "notes")},
            "warning_codes": fit._codes,
        }
    )


_PARTICULARS = ("length_unit", "coordinates", "noise", "damping", "states", "edges", "edge_rates")


def write(
    fit: Fit,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    command: str = "",
    figure: Figure | None = None,
) -> None:
    """Write `report.html`, `summary.json`, `paths.csv`, `rate.csv`, `figure.png` and `fit.npz`.

    Args:
        fit: Any fit.
        folder: Made if need be. Nothing in it changes until every file is complete.
        overwrite: Whether earlier results may be replaced.
        command: How to repeat the run, for the page and the summary.
        figure: Your own figure, which leads the page and becomes `figure.png`.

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
        pictures = [png(one) for one in ([figure] if figure else []) + [overview(fit)]]
        (scratch / "figure.png").write_bytes(pictures[0])
        (scratch / "report.html").write_text(printable(page(fit, pictures, command)), "utf-8")
        text = json.dumps(summary(fit) | {"command": command}, indent=2, allow_nan=False)
        (scratch / "summary.json").write_text(text + "\n", encoding="utf-8")


def _plain(value: object) -> Any:
    if isinstance(value, Estimate):
        return _plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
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

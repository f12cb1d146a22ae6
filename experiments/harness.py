"""What the experiments share: presets, resumable results and figures."""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxthermo as jt


class Experiment:
    """One script's run. Each case is computed once, and kept in `NAME.json` under `--out`."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--preset", choices=("quick", "full"), default="quick")
        parser.add_argument("--out", type=Path, default=Path("out/experiments"))
        parser.add_argument("--seed", type=int, default=0)
        arguments = parser.parse_args()
        self.full, self.seed = arguments.preset == "full", arguments.seed
        self.path = arguments.out / f"{arguments.preset}-seed{self.seed}" / f"{name}.json"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.results = json.loads(self.path.read_text()) if self.path.exists() else {}
        # Many cases are coarse or noisy on purpose.
        warnings.simplefilter("ignore", jt.ReliabilityWarning)

    def case(self, compute: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        """`compute(*arguments, seed)`, unless an earlier run has done it."""
        key = " ".join(map(str, (compute.__name__, *arguments)))
        if key not in self.results:
            result = compute(*arguments, self.seed)
            self.results[key] = {name: np.asarray(value).tolist() for name, value in result.items()}
            scratch = self.path.with_suffix(".part")
            scratch.write_text(json.dumps(self.results))
            scratch.replace(self.path)
        numbers = {name: v for name, v in self.results[key].items() if isinstance(v, int | float)}
        print(key, *(f"{name}={value:.4g}" for name, value in numbers.items()), flush=True)
        return self.results[key]

    def figure(self, rows: int, columns: int, **sharing: Any) -> np.ndarray:
        """A grid of axes for `save`."""
        self._figure = Figure((3.7 * columns, 3.0 * rows), layout="constrained")
        axes = self._figure.subplots(rows, columns, squeeze=False, **sharing)
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
        return axes

    def save(self) -> None:
        """Write the figure beside the numbers."""
        for ax in self._figure.axes:
            if ax.get_legend_handles_labels()[0]:
                ax.legend(frameon=False, fontsize="small")
        self._figure.savefig(self.path.with_suffix(".png"), dpi=100)
        print("Wrote", self.path, "and", self.path.with_suffix(".png"))

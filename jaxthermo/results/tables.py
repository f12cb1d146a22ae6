"""A fit's numbers as pandas tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxthermo.estimators.solution import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame

Running = Float[np.ndarray, "paths frames"]
Times = Float[np.ndarray, " frames"]
Names = Shaped[np.ndarray, " paths"]


@dataclass(frozen=True, eq=False)
class Ledger:
    """The running totals of some paths, and the frames at which those were `seen`.

    Without memory the `system`'s entropy is the entropy less the heat.
    """

    times: Times
    ids: Names
    seen: Bool[np.ndarray, "paths frames"]
    entropy: Running
    heat: Running | None = None
    work: Running | None = None
    system: Running | None = None

    @property
    def columns(self) -> dict[str, Running]:
        found = {"entropy": self.entropy}
        if self.heat is not None:
            system = self.entropy - self.heat if self.system is None else self.system
            found |= {"heat": self.heat, "system_entropy": system}
        return found if self.work is None else found | {"dissipated_work": self.work}

    def part(self, ids: Names, frames: slice) -> "Ledger":
        """Some frames, under other names."""
        arrays = self.seen, self.entropy, self.heat, self.work, self.system
        parts: list = [None if own is None else own[:, frames] for own in arrays]
        return Ledger(self.times[frames], ids, *parts)

    def table(self) -> "DataFrame":
        import pandas as pd

        index = pd.MultiIndex(
            [self.ids, self.times], np.nonzero(self.seen), names=["track", "time"]
        )
        return pd.DataFrame({name: own[self.seen] for name, own in self.columns.items()}, index)


def by_path(ids: Names, columns: dict[str, Float[np.ndarray, " paths"]]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, pd.Index(ids, name="track"), copy=True)


def by_time(times: Times, rate: Estimate[np.ndarray]) -> "DataFrame":
    import pandas as pd

    so_far = np.r_[0, np.cumsum(np.diff(times) * (rate.value[1:] + rate.value[:-1]) / 2)]
    columns = dict(zip(("rate", "stderr", "systematic", "entropy"), (*rate, so_far), strict=True))
    return pd.DataFrame(columns, pd.Index(times, name="time"), copy=True)

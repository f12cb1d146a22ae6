"""What files gave. It stands apart from the readers, so that it can be held without pandas."""

from pathlib import Path
from typing import NamedTuple

from jaxthermo.data.events import Events
from jaxthermo.data.trajectories import Trajectories


class Reading(NamedTuple):
    """The data, the files that they came from, and the `--period` that those state, if any."""

    data: Trajectories | Events
    files: list[Path]
    period: str | None

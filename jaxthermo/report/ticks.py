"""Ticks that read well: in nm or ms rather than 1e-7 m, and enough of them on a short log axis."""

import math
import re

from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from jaxthermo.data.units import metres, seconds_in

_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k"}
# A unit whose length or time may take a prefix: alone, over something, or under k_BT.
_UNIT = re.compile(
    r"(?P<before>.* \((?P<per>k_BT/)?)(?P<unit>[^\W²]+)(?P<after>(?P<square>²)?([/·].*)?\))"
)


def readable(axis: Axis, label: str) -> str:
    """The label, in the unit that the axis's ticks are given."""
    (low, high), logarithmic = sorted(axis.get_view_interval()), axis.get_scale() == "log"
    size = math.sqrt(low * high) if logarithmic else high - low
    label, factor = _prefixed(label, size, logarithmic)
    if logarithmic:
        decades = math.log10(high / low)
        steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else range(1, 10)
        axis.set_major_locator(LogLocator(subs=[*steps], numticks=7 if decades > 2.5 else 30))
        axis.set_minor_locator(NullLocator())
    if logarithmic or factor != 1:
        # Powers of ten would be typeset, which takes longer than the rest of the picture.
        axis.set_major_formatter(FuncFormatter(lambda x, _: _number(x * factor)))
    return label


def _prefixed(label: str, size: float, logarithmic: bool) -> tuple[str, float]:
    found = _UNIT.fullmatch(label)
    if not found or not size or (0.02 < size < 5000):
        return label, 1.0
    length, time = metres(found["unit"]), seconds_in(found["unit"])
    if not (base := length or time) or (time and size > 1):
        return label, 1.0
    power = (2 if found["square"] else 1) * (-1 if found["per"] else 1)
    middle = 1 if logarithmic else 15
    best = min(_PREFIXES, key=lambda n: abs(math.log(size * (base / 10.0**n) ** power / middle)))
    unit = _PREFIXES[best] + ("m" if length else "s")
    return f"{found['before']}{unit}{found['after']}", (base / 10.0**best) ** power


def _number(value: float) -> str:
    return f"{value:.7g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")

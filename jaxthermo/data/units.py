"""Physical units, where the user has named them."""

import re

BOLTZMANN = 1.380649e-23
ENERGIES = {"J": 1.0, "pN nm": 1e-21}

SECONDS = {
    "fs": 1e-15,
    "ps": 1e-12,
    "ns": 1e-9,
    "[µμu]s|[µμu]sec|microseconds?": 1e-6,
    "ms|msec|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "days?": 86400.0,
}
_METRES = {
    1.0: "m meter meters metre metres",
    1e-2: "cm",
    1e-3: "mm",
    1e-6: "μm um micron microns micrometer micrometers micrometre micrometres",
    1e-9: "nm nanometer nanometers nanometre nanometres",
    1e-10: "å angstrom angstroms",
}


def metres(unit: str) -> float | None:
    """None for a unit such as pixels."""
    name = unit.strip().casefold()
    return next((size for size, names in _METRES.items() if name in names.split()), None)


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time; None for any other unit."""
    return next((size for p, size in SECONDS.items() if re.fullmatch(p, unit, re.I)), None)

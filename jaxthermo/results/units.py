"""Physical units, where the user has named them."""

BOLTZMANN = 1.380649e-23
ENERGIES = {"J": 1.0, "pN nm": 1e-21}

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

"""Whether a description is that of a plain Fokker-Planck equation."""

from jaxthermo.dynamics.base import Dynamics, Langevin
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.dynamics.underdamped import FROM_POSITIONS, WITH_VELOCITIES


def is_fokker_planck(dynamics: Dynamics) -> bool:
    """Then the drift, D and a start fix the rate, and an estimator need not read the currents.

    This is found rather than declared, so that a changed current can never be ignored.
    """
    return isinstance(dynamics, Langevin) and any(
        (dynamics.blocks, dynamics.entropy) == (plain.blocks, plain.entropy)
        and set(plain.fields) <= set(dynamics.fields)
        for plain in (OVERDAMPED, WITH_VELOCITIES, FROM_POSITIONS)
    )

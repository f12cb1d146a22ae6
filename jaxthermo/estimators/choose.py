"""The table of estimators. The first that suits the dynamics and the diagnosis answers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxthermo._errors import InputError
from jaxthermo.diagnosis import Diagnosis
from jaxthermo.dynamics.base import Dynamics, Jumps, Langevin
from jaxthermo.dynamics.fokker_planck import is_fokker_planck
from jaxthermo.estimators import (
    currents,
    curved,
    gaussian,
    heat,
    local_diffusion,
    memory,
    network,
    propagated,
    smoothed,
    sparse,
)
from jaxthermo.estimators.drag import with_drag
from jaxthermo.estimators.jumps import counts, hidden_markov, hidden_states, master_equation
from jaxthermo.estimators.solution import Solution
from jaxthermo.models.network import MLP
from jaxthermo.options import is_model


class Estimator(NamedTuple):
    """What it `needs` of the dynamics, and `when` it is tried. It may still decline, with None."""

    name: str
    needs: Callable[[Dynamics], bool]
    when: Callable[[Diagnosis[Any, Any, Any, Any, Any]], object]
    estimate: Callable[[Diagnosis[Any, Any, Any, Any, Any]], Solution | None]


def _has_velocity(dynamics: Dynamics) -> bool:
    return isinstance(dynamics, Langevin) and dynamics.entropy.rate == "velocity"


def _has_heat(dynamics: Dynamics) -> bool:
    return isinstance(dynamics, Langevin) and dynamics.entropy.rate == "heat"


def _jumps(dynamics: Dynamics) -> bool:
    return isinstance(dynamics, Jumps)


def _networks(diagnosis: Diagnosis) -> Solution:
    """They start from the answer of the rows below."""
    exact = _first(ESTIMATORS[3:], diagnosis)
    if isinstance(diagnosis.dynamics, Langevin):
        return network.estimate(diagnosis, exact)
    # Flax is slow to import.
    from jaxthermo.estimators.jumps.network import estimate

    return estimate(diagnosis, exact)


# fmt: off
ESTIMATORS: tuple[Estimator, ...] = (
    Estimator("memory", is_fokker_planck,
              lambda d: d.memory, lambda d: memory.estimate(d, _first(ESTIMATORS[2:], d))),
    Estimator("hidden-states", _jumps,
              lambda d: d.memory, lambda d: hidden_states.estimate(d, _first(ESTIMATORS[2:], d))),
    Estimator("network", lambda dynamics: not _has_heat(dynamics),
              lambda d: isinstance(d.options.model, MLP), _networks),
    Estimator("heat", _has_heat,
              lambda d: d.steady, heat.estimate),
    Estimator("local-diffusion", _has_velocity,
              lambda d: is_model(d.options.diffusion), local_diffusion.estimate),
    Estimator("gaussian", is_fokker_planck,
              lambda d: d.correction and d.correction.is_gaussian, gaussian.estimate),
    Estimator("propagated", is_fokker_planck,
              lambda d: d.is_repeated, propagated.estimate),
    Estimator("curved", is_fokker_planck,
              curved.suits, curved.estimate),
    Estimator("smoothed", _has_velocity,
              lambda d: d.correction, smoothed.estimate),
    Estimator("sparse", is_fokker_planck,
              sparse.suits, sparse.estimate),
    Estimator("currents", _has_velocity,
              lambda d: True, currents.estimate),
    Estimator("hidden-markov", _jumps,
              lambda d: d.correction and d.correction.gains is not None, hidden_markov.estimate),
    Estimator("master-equation", _jumps,
              lambda d: d.is_repeated, master_equation.estimate),
    Estimator("counts", _jumps,
              lambda d: True, counts.estimate),
)
# fmt: on


def estimate(diagnosis: Diagnosis) -> Solution:
    solution = _first(ESTIMATORS, diagnosis)
    carried = solution.propagated is not None or (diagnosis.steady and diagnosis.transient)
    if diagnosis.options.propagate and not carried:
        raise InputError(
            "propagate=True needs repeats of a transient that start together from a spread of "
            "states, with a constant D and few enough coordinates or states; leave it unset."
        )
    return with_drag(diagnosis, solution) if isinstance(diagnosis.dynamics, Langevin) else solution


def _first(rows: Sequence[Estimator], diagnosis: Diagnosis) -> Solution:
    for _, needs, when, estimator in rows:
        if needs(diagnosis.dynamics) and when(diagnosis) and (solution := estimator(diagnosis)):
            return solution
    raise InputError("The heat is a rate only in a steady state; give stationary=True.")

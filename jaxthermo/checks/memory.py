"""What was found of hidden coordinates and states, and whether their model can be trusted."""

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.checks.symptoms import IN_THE_RESULT
from jaxthermo.estimators.result import JumpResult, LangevinResult, Result
from jaxthermo.misfits.steps import SWITCHING
from jaxthermo.options import is_model
from jaxthermo.statespace.maximum import promise

# A maximum that is off by two standard errors falls short by 2.
_SHORT = 2.0


@note
def coordinates_found(fit: LangevinResult) -> Sentences:
    if fit.memory and (past := fit.solution.past):
        count = fit.memory.fit.model.hidden
        yield (
            f"The record has a memory, held by {count} hidden coordinate{'s' * (count > 1)}. "
            "The drift, the forces and the heat are means given the present state alone."
        )
        if past.elastic:
            yield "The medium is elastic: a step is later undone, by more than the trap explains."


@note
def states_found(fit: JumpResult) -> Sentences:
    if fit.memory:
        network = fit.memory.fit.network
        other = (
            ""
            if fit.options.scheme
            else " Other networks may fit as well, so give a scheme before you quote their rates."
        )
        yield (
            f"The {len(fit.record.labels)} recorded states hide {len(network.labels)}. The edges' "
            f"rates, the forces and the heat are those of the recorded ones.{other}"
        )


@warning("not-converged")
def not_converged(fit: Result) -> Sentences:
    if fit.memory and (short := promise(fit.memory.fit.maximum)) > _SHORT:
        yield (
            f"The likelihood of the memory did not converge: it could still gain {short:.2g}. The "
            "errors may be too small; try fewer hidden variables (--hidden), or a longer record."
        )


@warning("needless-hidden", explains=["not-converged"])
def needless(fit: Result) -> Sentences:
    if fit.memory and not fit.memory.pays:
        yield (
            "The record does not show as many hidden variables as were asked for, so the memory's "
            "times and the dissipation may be anything. Leave hidden unset, or record for longer."
        )


@warning("switching-diffusion", explains=["huge-steps", "wrong-diffusion", *IN_THE_RESULT])
def switching(fit: LangevinResult) -> Sentences:
    if (found := fit.record.misfits.get(SWITCHING)) and not is_model(fit.options.diffusion):
        yield (
            f"D changes along the tracks, by {found.facts['spread']:.0%} of its mean, as when "
            "a molecule binds and lets go. The rate rests on the mean D, and dissipation() adds "
            "nothing to it. Cut the tracks where they switch, and fit each kind apart."
        )

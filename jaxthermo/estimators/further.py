"""A further pass over the paths, through what an earlier one has learned."""

from collections.abc import Callable
from dataclasses import replace

from jax.tree_util import Partial
from jaxtyping import Array

from jaxthermo.currents.base import Field
from jaxthermo.estimators.solution import Solution
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.fields import Fields, LocalDiffusion


def further_pass(
    paths: ContinuousPaths,
    earlier: Solution[Fields],
    field: Field,
    dictionary: Dictionary,
    whitener: Callable[..., Array] | None = None,
    covariates: Callable[..., Array] | None = None,
) -> Selection:
    """For one field, with the order and the damping held as they were."""
    first, plan = earlier.selection, earlier.selection.plan
    known = dict(plan.known)
    if field.needs:
        known["damping"] = {
            p: continuous.damping(paths, first, p) for p in continuous.orders(paths, first)
        }
    plan = plan._replace(
        fields=(field,),
        dictionary=dictionary,
        options=replace(plan.options, order=earlier.order),
        known=known,
        whitener=whitener,
        covariates=covariates,
    )
    return continuous.select(paths, continuous.measure(paths, [plan]))


def whitener_of(diffusion: object) -> Partial | None:
    """None unless D varies."""
    return (
        Partial(LocalDiffusion.whitener, diffusion)
        if isinstance(diffusion, LocalDiffusion)
        else None
    )

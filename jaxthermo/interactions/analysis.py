"""The whole fit of particles: find the range, measure, select, solve at each order, and bound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data.configurations import Configurations
from jaxthermo.estimators.solution import Production
from jaxthermo.interactions import flaws, transient
from jaxthermo.interactions.basis import Basis
from jaxthermo.interactions.lags import Lags, of_accelerations
from jaxthermo.interactions.law import Law
from jaxthermo.interactions.moments import measure
from jaxthermo.interactions.regression import Regression, Solved, added, least_squares
from jaxthermo.interactions.selection import Choice, widened
from jaxthermo.interactions.slabs import Cells, Cutter, Span
from jaxthermo.interactions.survey import Survey, survey
from jaxthermo.interactions.trapezoid import along_steps
from jaxthermo.models.network import MLP
from jaxthermo.models.pairs import FINE, Knots
from jaxthermo.options import Options
from jaxthermo.regression import orders
from jaxthermo.solvers.jackknife import Folds

# Rows on which the range and the noise are found, and the margin that the range then gets.
_PILOT, _MARGIN = 2**17, 1.25
# Of the pair terms' mean square. What lies beyond the margin then moves the heat by far less.
_TAIL = 0.003
# A law that reaches this knot may reach further than was looked.
_AT_THE_EDGE = FINE - 3


@dataclass(frozen=True, eq=False)
class Analysis:
    """In standard units and frames. Lists are by channel.

    Attributes:
        by_order: The laws of the chosen `choices`, and `wider` those of larger ones.
        laws: Those that are kept, at this `order`; a network's, if one was asked for.
        reaches_further: Whether the forces seem to go on beyond the pairs that could be listed.
    """

    data: Configurations
    survey: Survey
    cells: Cells
    spans: Sequence[Span]
    knots: Knots
    regressions: Sequence[Regression]
    choices: Sequence[Sequence[Choice]]
    by_order: Mapping[int, Sequence[Solved]]
    order: int
    laws: Sequence[Solved]
    wider: Sequence[Solved]
    slow_force: Float[np.ndarray, " kind"]
    bound: transient.Bound
    steady: bool
    reaches_further: bool

    @property
    def basis(self) -> Basis:
        return self.regressions[0].basis

    @property
    def folds(self) -> Folds:
        return self.regressions[0].folds

    @property
    def shares(self) -> Float[np.ndarray, " kind"]:
        return _shares(self.regressions[0])

    def law(self, parts: Sequence[Solved]) -> Law:
        coefficients, diffusion, dampings, *_ = zip(*parts, strict=True)
        return Law(
            coefficients, diffusion, dampings[0], self.knots, self.regressions[0].lags.stride
        )


def heat_of(parts: Sequence[Solved]) -> Production:
    return added([own.heat for own in parts])


def analysed(
    data: Configurations,
    basis: Basis,
    options: Options,
    cutoff: float | None,
    damping: np.ndarray | None,
) -> Analysis:
    """`cutoff` is in the user's unit, and `damping` per frame."""
    looked, cells = survey(data), Cells.of(data.frames)
    spans = cells.spans(count := int(np.mean([len(own) for own in looked.frames])))
    every = min(count * data.frames // _PILOT + 1, len(spans) // cells.folds)
    lags, reach, further = _lags(looked, basis, options), cutoff or looked.reach, False

    def measured(
        basis: Basis, reach: float, spans: Sequence[Span], noise: float
    ) -> tuple[Knots, list[Regression]]:
        looked.require_room(reach)
        nearest, length = min(looked.nearest, reach / 2), looked.units.length
        knots = Knots(nearest / length, reach / length, min(1.0, reach / length))
        cutter = Cutter(data, basis, looked.units, reach)
        found = measure(cutter, knots, cells, spans, lags.frames, abs(noise) ** 0.5)
        return knots, [
            Regression(basis, *own, lags) for own in zip(basis.motion, found, strict=True)
        ]

    while True:
        knots, pilot = measured(basis, reach, spans[::every], 0.0)
        choices = [own.choices() for own in pilot]
        end = max(map(_last_knot, pilot, choices))
        wider = min(reach * 4 ** (1 / data.dim), looked.widest)
        further = not cutoff and end >= _AT_THE_EDGE and wider > reach
        if not further or not looked.holds(wider):
            break
        reach = wider
    flawed, noise = zip(
        *(flaws.noise(*own, options.measurement_error) for own in zip(pilot, choices, strict=True)),
        strict=True,
    )
    if end and not cutoff:
        reach = min(_MARGIN * knots.distance(end) * looked.units.length, reach)
    knots, found = measured(replace(basis, plain=_is_plain(pilot[0])), reach, spans, noise[0])
    regressions = [
        replace(own, lags=lags._replace(flawed=bad), noise=noise[0])
        for own, bad in zip(found, flawed, strict=True)
    ]
    return _solved(data, looked, cells, spans, knots, regressions, options, damping, further)


def _solved(
    data: Configurations,
    looked: Survey,
    cells: Cells,
    spans: Sequence[Span],
    knots: Knots,
    regressions: Sequence[Regression],
    options: Options,
    damping: np.ndarray | None,
    further: bool,
) -> Analysis:
    first, shares = regressions[0], _shares(regressions[0])
    if not (offered := min((own.lags.orders for own in regressions), key=len)):
        raise InputError("The tracks are too short to correct for their noise; link longer ones.")
    orders.require_supported([*offered], options)
    choices = [own.choices() for own in regressions]

    def solved(
        regression: Regression, own: Sequence[Choice], order: int, model: object = None
    ) -> Solved:
        limits = along_steps(regression, order, own)
        coefficients = least_squares(limits, own)
        if isinstance(model, MLP):
            # Flax is slow to import.
            from jaxthermo.interactions.network import trained

            coefficients = trained(model, limits, own, coefficients, options.seed)
        return regression.solved(limits, coefficients, damping)

    parts = list(zip(regressions, choices, strict=True))
    by_order = {p: [solved(*part, p) for part in parts] for p in offered}
    totals = {p: heat_of(own).total @ shares for p, own in by_order.items()}
    order = options.order or orders.settle(totals, first.folds)
    laws = (
        [solved(*part, order, options.model) for part in parts]
        if options.model
        else by_order[order]
    )
    wider = [
        solved(own, [widened(one, own.basis.groups(own.channel)) for one in chosen], order)
        for own, chosen in parts
    ]
    usual = orders.usual(offered, options)
    nearby = orders.neighbour(offered, usual)
    bound = transient.bound(regressions, laws, choices, cells.edges, usual, nearby)
    # With inertia the bound also holds what forces that depend on the velocity pump away.
    heat = bound.pooled if first.basis.inertial else totals[order][0]
    slow = flaws.slow_force(first, choices[0], laws[0])
    changes = bound.changes(heat, slow @ shares) or transient.evolves(first, laws[0], looked)
    steady = not changes if options.stationary is None else options.stationary
    found = regressions, choices, by_order, order, laws, wider, slow, bound, steady, further
    return Analysis(data, looked, cells, spans, knots, *found)


def _lags(looked: Survey, basis: Basis, options: Options) -> Lags:
    """Enough to show how far the time step matters, if a twentieth of the steps span them."""
    stride, flawed = 1, False
    if basis.inertial:
        stride, flawed = of_accelerations(looked.steps, options.measurement_error)
    wanted = options.lags(3) if basis.inertial else options.lags(5, 1)
    seen = np.pad(~np.isnan(looked.steps[..., 0]), ((0, 0), (1, 0))).cumsum(axis=1)

    def runs(lag: int) -> int:
        n = lag * (1 + basis.inertial)
        return int(np.sum(seen[:, n:] - seen[:, :-n] == n))

    for count in range(wanted, 0, -1):
        lags = Lags(count, stride, basis.inertial, flawed)
        if runs(max(lags.frames)) > runs(stride) / 20:
            return lags
    raise InputError(
        "The tracks are too short for velocities, which need three consecutive positions, or seven "
        "if they are noisy; link longer ones."
    )


def _is_plain(pilot: Regression) -> bool:
    """Whether there is no hint of any field that a plain basis lacks."""
    kept = {own.name for own in replace(pilot.basis, plain=True).groups(pilot.channel)}
    return all(own.name in kept for choice in pilot.choices(lenient=True) for own in choice)


def _last_knot(regression: Regression, choices: Sequence[Choice]) -> int:
    """Beyond it the pair terms hold next to none of their mean square."""
    limits, last = regression.limits(min(2, len(regression.lags.orders))), 0
    for law, gram, choice in zip(
        least_squares(limits, choices)[0], limits.gram[0], choices, strict=True
    ):
        tails = np.zeros(FINE)
        for own in (group.features for group, splines in choice.items() if splines):
            beyond = np.triu(np.ones((FINE, FINE))) * law[own]
            tails += np.sum(beyond @ gram[np.ix_(own, own)] * beyond, axis=1)
        last = max(last, np.flatnonzero(np.r_[True, tails > _TAIL * tails[0]])[-1])
    return int(last)


def _shares(regression: Regression) -> Float[np.ndarray, " kind"]:
    steps = regression.moments.currents.pairs[:, 0].sum(axis=0)
    return steps / steps.sum()

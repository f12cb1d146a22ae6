"""A Markov jump process, whose rate is Σ net flux × log(flux / reverse flux)."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo.currents.base import Field
from jaxthermo.currents.schemes import NoiseImmune, Scheme
from jaxthermo.dynamics.discrete import blend, tables
from jaxthermo.dynamics.discrete.fields import JumpFields
from jaxthermo.dynamics.discrete.forecast import forecast
from jaxthermo.dynamics.discrete.paths import JumpData, JumpPaths, prepare
from jaxthermo.dynamics.discrete.restoring import restored
from jaxthermo.models.dictionary import Candidate, Dictionary
from jaxthermo.models.features import CustomFeatures
from jaxthermo.models.network import MLP
from jaxthermo.pipeline.dynamics import Dynamics
from jaxthermo.pipeline.options import Options
from jaxthermo.pipeline.values import (
    Appraisal,
    Contest,
    Forecast,
    Measurement,
    Plan,
    Production,
    Selection,
    Solution,
)
from jaxthermo.solvers.averages import Bins, Moments
from jaxthermo.solvers.equations import Equations

_FIELDS = (Field("temporal_score", None), Field("force", None))
# Each state and edge is a problem of its own, with a constant as its one feature.
_TABLE = Dictionary(
    CustomFeatures(np.zeros(1), np.ones(1), np.eye(1), jnp.ones_like),
    (Candidate("Table()", "Table", np.zeros(1, int)),),
    np.zeros(1, bool),
)


class Jumps(Dynamics[JumpData, JumpPaths, JumpFields]):
    """Higher orders amplify the noise of rare jumps, so they neither choose models nor win."""

    no_order = "There are too few consecutive frames to correct for measurement error."
    highest_order, reselects, doubts_correction = 3, False, False

    def prepare(self, data: JumpData, options: Options) -> JumpPaths:
        return prepare(data, options)

    def restore(self, paths: JumpPaths, options: Options) -> tuple[JumpPaths, "Jumps"]:
        return restored(paths, options), self

    def plans(self, paths: JumpPaths, options: Options) -> list[Plan]:
        scheme = Scheme(options.lags(4) if paths.sampled else 1, options.centred)
        if options.measurement_error and not paths.restoration:
            scheme = NoiseImmune(options.lags(4, spent=1), options.centred)
        return [Plan(_FIELDS, scheme, _TABLE, options)]

    def moments(self, paths: JumpPaths, plan: Plan, share: float) -> tuple[Moments, Bins]:
        return paths.moments(paths.steady, paths.graph, plan.scheme.lags)

    def orders(self, paths: JumpPaths, measurement: Measurement) -> list[int]:
        """The first gives the recorded sequence's own rate, which is a lower bound."""
        orders = super().orders(paths, measurement)
        return orders[:1] if paths.restoration and paths.restoration.bounded else orders

    def regression(
        self, paths: JumpPaths, selection: Selection, field: Field, order: int
    ) -> tuple[Equations, None]:
        averages = selection.averages
        if field.name == "temporal_score":
            return tables.evened(tables.occupancy_equations(averages)), None
        equations = tables.rate_equations(averages, paths.graph, averages.combinations[order])
        return tables.evened(equations), None

    def production(
        self, paths: JumpPaths, selection: Selection, orders: Sequence[int]
    ) -> dict[int, Production]:
        folds, found = selection.averages.folds, {}
        for order, table in zip(orders, tables.tables(paths.graph, selection, orders), strict=True):
            # The logarithm of few counts is far from linear; this keeps the pairing cross-fitted.
            blind = np.r_[np.tensordot(folds.shares, table.forces[1:], 1)[None], table.forces[1:]]
            parts = folds.paired(table.net[..., None], blind[..., None])
            found[order] = Production(parts, folds.crossed(table.net, blind))
        return found

    def fields(
        self, paths: JumpPaths, selection: Selection, order: int
    ) -> tuple[JumpFields, dict[str, str]]:
        ((p, rates, forces, _),) = tables.tables(paths.graph, selection, [order])
        logs = np.log(np.c_[p, rates]) if paths.occupied else None
        models = {name: selection.describe(name) for name in selection.choices}
        if selection.choices["temporal_score"].basis.size == 1:
            models["temporal_score"] = "zero"
        times = selection.averages.bins.times
        gains = paths.restoration.gains if paths.restoration else None
        return JumpFields(paths.graph, times, forces, np.log(p), logs, gains), models

    def forecast(self, paths: JumpPaths, selection: Selection, order: int) -> Forecast | None:
        return forecast(paths, selection, order, self.orders(paths, selection))

    def contest(
        self, paths: JumpPaths, solution: Solution[JumpFields], forecast: Forecast
    ) -> Contest:
        return blend.compared(solution, solution.fields, forecast.fields)

    def blended(
        self, solution: Solution[JumpFields], forecast: Forecast, share: float
    ) -> JumpFields:
        return blend.blended(solution.fields, forecast.fields, share)

    def refine(self, paths: JumpPaths, solution: Solution[JumpFields]) -> Solution[JumpFields]:
        if not isinstance(model := solution.selection.plan.options.model, MLP):
            return solution
        from jaxthermo.dynamics.discrete.networks import with_networks

        return replace(with_networks(model, solution), exact=solution.fields)

    def appraise(self, paths: JumpPaths, solution: Solution[JumpFields]) -> Appraisal:
        if not paths.restoration or paths.restoration.rival is None:
            return Appraisal()
        rate = solution.production[solution.order].total[0, 0]
        return Appraisal(misfit=abs(paths.restoration.rival - rate) / max(abs(rate), 1e-300))

    def entropies(
        self, paths: JumpPaths, solution: Solution[JumpFields]
    ) -> Float[np.ndarray, " tracks"]:
        if paths.events is None:
            return np.empty(0)
        replicas = solution.selection.averages.folds.blind[paths.folds]
        dwells = solution.fields.dwell_totals(paths.events, replicas)
        return np.add.reduceat(dwells, paths.events.offsets[:-1])

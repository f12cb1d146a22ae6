"""Learn the fields of continuous paths with networks, from the same currents and stencils."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxthermo.currents.base import CurrentFunction
from jaxthermo.currents.losses import merged_current
from jaxthermo.currents.stencils import Stencil, alternatives, forward
from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.data.tiles import Thinning, tiles
from jaxthermo.inference.dynamics import Dynamics
from jaxthermo.inference.study import Study
from jaxthermo.models.embedding import embed
from jaxthermo.models.network import MLP
from jaxthermo.models.perceptron import module_of
from jaxthermo.solvers.fields import LocalDiffusion, evaluate
from jaxthermo.solvers.gradient import Examples, train
from jaxthermo.solvers.network_field import NetworkField, blind_members, clock_of, with_clock
from jaxthermo.solvers.stream import Stream, states

if TYPE_CHECKING:
    from jaxthermo.inference.refinement import Learned

# Networks train on a subsample when the data hold more numbers than this.
_MOST_VALUES = 1e8


def train_fields(
    learned: "Learned", study: Study, stream: Stream, dynamics: Dynamics
) -> dict[str, NetworkField]:
    """A network field in place of each field that the exact solver found not to be zero."""
    model, laws = learned.base.options.model, learned.laws
    trainer = _Trainer(model, learned, study, stream)
    currents = dict(dynamics.currents)
    if dynamics.velocity_current and laws.damping is not None:
        currents["velocity"] = dynamics.velocity_current(laws.damping)
    elif model.schedule == "sequential":
        # The paper's recipe has no network for the drift, which the entropy does not need.
        del currents["drift"]
    typical, frames = study.typical(2000)
    fields = {}
    for name in learned.base.names:
        if name in currents and getattr(laws, name) is not None:
            values = np.asarray(evaluate(getattr(laws, name), typical, frames.astype(np.float32)))
            size = np.sqrt(np.mean(values.astype(float) ** 2, axis=0))
            fields[name] = trainer.field(currents[name], np.diag(size + 0.1 * size.mean() + 1e-12))
    return fields


def train_diffusion(
    model: MLP,
    rough: LocalDiffusion,
    learned: "Learned",
    study: Study,
    stream: Stream,
    dynamics: Dynamics,
) -> NetworkField:
    """D(x, t) whitened by a rough estimate of it."""
    trainer = _Trainer(model, learned, study, stream)
    return trainer.field(dynamics.diffusion_current, np.eye(study.dim**2), rough).whole()


class _Data(NamedTuple):
    """Rows laid end to end, and for each example where its window starts and how it is read."""

    values: Any
    places: Any
    stencils: Any
    slices: Any
    shares: Any
    anchors: Any
    clock: Any
    embedding: Any = None
    unscale: Any = None
    times: Any = None
    rough: Any = None


@dataclass(frozen=True)
class _WindowLoss:
    """The quadratic loss, where each example brings its own weights for the window's pairs."""

    current: CurrentFunction
    pairs: tuple[tuple[int, int], ...]
    width: int
    positions_only: bool

    def __call__(self, apply: Any, data: _Data, examples: Array) -> Array:
        def window(place: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(data.values, place, self.width)

        z = states(jax.vmap(window)(data.places[examples]), self.pairs[0][1], self.positions_only)[
            0
        ]
        stencil = data.stencils[examples]
        points, weights, squared = jax.vmap(self._terms, (2, 0, 0))(
            z, data.shares[stencil], data.anchors[stencil]
        )
        if data.rough is not None:
            at = jax.vmap(lambda point, t: data.rough.whitener(point[:, None], t)[..., 0])
            gauge = at(points[:, 0], data.times[data.slices[examples]])
            square = weights.reshape(*weights.shape[:2], *gauge.shape[1:])
            weights = jnp.einsum("bik,bpkl,bjl->bpij", gauge, square, gauge).reshape(weights.shape)
        inputs = data.embedding(points.reshape(-1, points.shape[2]).T).T
        clock = jnp.repeat(data.clock[data.slices[examples]], points.shape[1])
        w = apply(with_clock(inputs, clock)).reshape(weights.shape)
        return (w * (squared[..., None] * w / 2 - weights @ data.unscale.T)).sum(axis=(1, 2))

    def _terms(self, z: Array, shares: Array, anchor: Array) -> tuple[Array, Array, Array]:
        """A window's points, their weights, and which of them is the anchor."""
        state = cache(lambda frame: z[frame])
        terms = [(*pair, shares[i]) for i, pair in enumerate(self.pairs)]
        merged = merged_current(lambda frame, lag: state(frame), terms, self.current, 1.0)
        frames = sorted({frame for start, lag in self.pairs for frame in (start, start + lag)})
        weights = {id(point): weight for point, weight in merged}
        known = [state(frame) for frame in frames]
        points = known + [point for point, _ in merged if not any(point is k for k in known)]
        return (
            jnp.stack(points),
            jnp.stack([weights.get(id(point), 0 * merged[0][1]) for point in points]),
            jnp.array(frames + [-1] * (len(points) - len(known))) == anchor,
        )


class _Trainer:
    """The examples of one data set, shared by all its fields."""

    def __init__(self, model: MLP, learned: "Learned", study: Study, stream: Stream) -> None:
        self.model, self.stream, self.seed = model, stream, learned.base.options.seed
        self.embedding = embed(study.sample(), bent=True)[0]
        self.clock = clock_of(stream.layout.times, model.schedule == "sequential")
        order, probe = learned.order, learned.base.evidence.probe
        central = learned.base.options.centred and model.schedule == "parallel"
        if stream.positions_only:
            # An extrapolated loss has no lower bound, so the fields are extrapolated instead.
            parts = [
                (
                    lag * weight,
                    tuple(Stencil(((0, lag, 1 / lag),), a, 1, True) for a in _outward(lag)),
                )
                for _, lag, weight in forward(min(order, 2)).terms
            ]
        else:
            parts = [(1.0, alternatives(order, immune=probe.immune, central=central))]
        rows = self._rows(max(stencils[0].width for _, stencils in parts) - 1)
        self.parts = [(weight, *self._examples(stencils, *rows)) for weight, stencils in parts]

    def field(self, current: CurrentFunction, scale: np.ndarray, rough: Any = None) -> NetworkField:
        """Train networks whose outputs, times `scale`, are the current's field."""
        module, trained = module_of(self.model, len(scale)), []
        inputs = self.embedding.size + 1
        for _, pairs, width, data, examples in self.parts:
            loss = _WindowLoss(current, pairs, width, self.stream.positions_only)
            data = data._replace(
                embedding=self.embedding,
                unscale=np.linalg.inv(scale),
                times=self.stream.layout.times,
                rough=rough,
            )
            trained.append(train(self.model, module, inputs, loss, data, examples, self.seed))
        params = jax.tree.map(lambda *leaves: np.concatenate(leaves), *trained)
        halves, slices = jax.tree.leaves(trained[0])[0].shape[:2]
        return NetworkField(
            self.embedding,
            self.stream.layout.times[:slices],
            self.clock[:slices],
            params,
            blind_members(FOLDS, halves)[:, None] + halves * np.arange(len(trained)),
            np.array([part[0] for part in self.parts]),
            scale,
            module,
        )

    def _rows(self, halo: int) -> tuple[np.ndarray, ...]:
        stream, parts = self.stream, []
        thinning = Thinning(min(1.0, _MOST_VALUES / (stream.points * len(stream.chart.columns))))
        for batch in tiles(
            stream.source, stream.layout, halo=halo, rows=32, count=256, thinning=thinning
        ):
            real = batch.tracks >= 0
            folds = np.broadcast_to(batch.folds[:, None], real.shape)
            values = stream.standardise(batch.values[real])
            parts.append((values, batch.tracks[real], batch.starts[real], folds[real]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _examples(
        self,
        stencils: tuple[Stencil, ...],
        values: np.ndarray,
        tracks: np.ndarray,
        starts: np.ndarray,
        folds: np.ndarray,
    ) -> tuple[tuple[tuple[int, int], ...], int, _Data, Examples]:
        """Each slice takes the windows of the first stencil that enough of them fit."""
        layout, width = self.stream.layout, stencils[0].width
        stencils = stencils if layout.resolves_frames else stencils[:1]
        present = ~np.isnan(values[..., 0])
        row, frame = np.nonzero(np.all([present[:, i : i + WINDOW] for i in range(width)], axis=0))
        opens = starts[row] + frame
        counts = [
            np.bincount(layout.bin_of(opens + s.anchor), minlength=layout.bins) for s in stencils
        ]
        chosen = np.argmax(np.array(counts) >= np.max(counts, axis=0) / 2, axis=0)
        uses = [
            np.flatnonzero(chosen[layout.bin_of(opens + stencil.anchor)] == index)
            for index, stencil in enumerate(stencils)
        ]
        which, window = np.repeat(np.arange(len(uses)), list(map(len, uses))), np.concatenate(uses)
        shuffled = np.random.default_rng(self.seed).permutation(len(window))
        which, window = which[shuffled], window[shuffled]
        slices = layout.bin_of(opens[window] + np.array([s.anchor for s in stencils])[which])
        pairs = tuple(sorted({term[:2] for stencil in stencils for term in stencil.terms}))
        shares = [[{t[:2]: t[2] for t in s.terms}.get(pair, 0) for pair in pairs] for s in stencils]
        data = _Data(
            values.reshape(-1, values.shape[2]),
            (row * values.shape[1] + frame)[window].astype(np.int32),
            which.astype(np.int8),
            slices.astype(np.int16),
            np.array(shares, np.float32),
            np.array([0 if s.positions_only else s.anchor for s in stencils]),
            self.clock,
        )
        # A fifth of the paths validates; or, of a few long paths, a fifth of their stretches.
        units = tracks if layout.track_folds is not None else tracks + starts // (4 * WINDOW)
        validates = (units * (5**0.5 - 1) / 2) % 1 < 0.2
        return (
            pairs,
            width,
            data,
            Examples(slices, (folds % 2)[row[window]].astype(int), validates[row[window]]),
        )


def _outward(lag: int) -> list[int]:
    """The anchors of a window of two steps, from its middle outward."""
    return sorted(range(2 * lag + 1), key=lambda anchor: abs(anchor - lag))

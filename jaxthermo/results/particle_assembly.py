"""From the analysis of particles to a fit in the user's units."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.data.neighbours import Box, Places, shortest, tree_of, wrapped
from jaxthermo.data.trajectories import coordinate_names
from jaxthermo.estimators.solution import Estimate
from jaxthermo.interactions.analysis import Analysis
from jaxthermo.interactions.findings import described, findings, rates
from jaxthermo.interactions.law import heats
from jaxthermo.options import Options
from jaxthermo.regression.orders import neighbour
from jaxthermo.results import wording
from jaxthermo.results.particles import ParticleFit, Snapshot, digest
from jaxthermo.solvers.devices import sum_over_hosts

# Cells of the map along each axis, in one to three dimensions; and the bins of the distance, up
# to so many of the usual spacing.
_MAP, _BINS, _SPACINGS = (48, 16, 8), 48, 8


def assembled(found: Analysis, options: Options, dt: float) -> ParticleFit:
    data, units, numbers, first = found.data, found.survey.units, rates(found), found.regressions[0]
    said, about = findings(found, numbers, dt, options.damping is not None), data.about
    law, nearby = map(
        found.law, (found.laws, found.by_order[neighbour(found.by_order, found.order)])
    )
    totals, watched, heat_map, edges = _heats(found)
    seen, own_rates = watched > 0, totals / np.where(watched, watched, np.nan) / dt
    ends = [
        own.end for channel in found.choices for kind in channel for own in kind.values() if own
    ]
    cutoff = found.knots.distance(max(ends)) * units.length if ends else 0.0

    def diffusion(channel: int, unit: float) -> Estimate[np.ndarray]:
        own, other = law.diffusion[channel] * unit, nearby.diffusion[channel][0] * unit
        return Estimate(own[0], found.folds.stderr(own), abs(other - own[0]))

    models = {
        f"{channel.name}{f' of kind {label}' * (len(data.labels) > 1)}": described(choice, found)
        for channel, choices in zip(found.basis.motion, found.choices, strict=True)
        for label, choice in zip(data.labels, choices, strict=True)
    }
    cuts, rate = found.cells.edges[:: found.cells.each], numbers.rate._times(1 / dt)
    curve = (
        np.outer(numbers.rate, np.ones(len(cuts) - 1))
        if found.steady
        else np.array(found.bound.curve)
    )
    curve[2] = abs(curve[2])
    fit = ParticleFit(
        entropy=rate._times(watched[seen].mean() * dt),
        rate=rate,
        rate_curve=Estimate(*curve / dt),
        times=(cuts[1:] + cuts[:-1] - 1) / 2 * dt,
        method="particle-heat" if found.steady else "particle-bound",
        error_budget={cause: size / dt for cause, size in numbers.budget.items()},
        rate_by_order={p: own._times(1 / dt) for p, own in numbers.by_order.items()},
        entropies=totals[seen],
        ids=np.array(about.ids)[seen] if about else np.flatnonzero(seen),
        settings={
            "model": models | ({"pair law": repr(options.model)} if options.model else {}),
            "order": found.order if found.steady else None,
            "stationary": found.steady,
            "measurement_error": first.lags.flawed,
            "stride": first.lags.stride,
            "box": tuple(side or None for side in data.box.tolist()) if data.box.any() else None,
            "damping": None
            if law.damping is None
            else "learned"
            if options.damping is None
            else "given",
            "temperature": options.temperature,
            "seed": options.seed,
        },
        warnings=said.warnings,
        notes=said.notes,
        dt=dt,
        paths=int(seen.sum()),
        points=round(watched.sum() + seen.sum()),
        time_unit=about.time_unit if about else "",
        irreversibility=numbers.irreversibility and numbers.irreversibility._times(1 / dt),
        kinds=data.labels,
        kind_heat=Estimate(*(part / dt for part in numbers.by_kind)),
        diffusion_estimate=diffusion(0, units.length**2 / dt ** (1 + 2 * found.basis.inertial)),
        rotational_diffusion=diffusion(1, 1 / dt) if data.headings else None,
        damping=None if law.damping is None else law.damping[0] / dt,
        cutoff=cutoff,
        noise=max(first.noise, 0) ** 0.5 * units.length,
        heat_map=Estimate(*(part / dt for part in heat_map)),
        map_edges=edges,
        coordinates=(about.coordinates if about else ()) or coordinate_names(data.dim),
        length_unit=about.length_unit if about else "",
        _codes=said.codes,
        _by_path={"rate": own_rates[seen], "kind": np.array(data.labels)[data.kinds[seen]]},
        _basis=found.basis,
        _units=units,
        _law=law,
        _nearby=nearby,
        _folds=found.folds,
        _digest=digest(data),
        _snapshot=_snapshot(found, own_rates, cutoff, dt),
    )
    return replace(fit, notes=(*fit.notes, *wording.if_zero(fit)))


def neighbours(frames: list[Places], distances: np.ndarray, box: Box) -> Float[np.ndarray, " bins"]:
    """Of a particle on average, between these distances."""
    counts = [
        tree_of(x[:: len(x) // 2048 + 1], box).count_neighbors(tree_of(x, box), distances)
        for x in frames
    ]
    return np.diff(np.sum(counts, axis=0)) / sum(len(x[:: len(x) // 2048 + 1]) for x in frames)


def _heats(
    found: Analysis,
) -> tuple[np.ndarray, np.ndarray, Estimate[np.ndarray], tuple[np.ndarray, ...]]:
    """Each particle's total and its steps; and the map per frame, with its edges."""
    data, units, cells, size = found.data, found.survey.units, found.cells, _MAP[found.data.dim - 1]
    low, width = np.where(
        data.box, [0 * data.box, data.box], [units.centre - units.half, 2 * units.half]
    )
    totals, maps = np.zeros((2, len(data.kinds))), np.zeros((cells.folds, size**data.dim))
    for own in heats(
        data, found.basis, units, found.law(found.laws), found.spans, cells, shared=True
    ):
        np.add.at(totals[0], own.particles, own.heat)
        np.add.at(totals[1], own.particles, 1 if found.basis.inertial else 0.5)
        places = ((wrapped(own.positions, data.box) - low) / width * size).astype(int)
        index = np.ravel_multi_index(tuple(places.T), (size,) * data.dim, mode="clip")
        maps[own.span.cell // cells.each] += np.bincount(index, own.heat, maps.shape[1])
    totals, maps = sum_over_hosts((totals, maps))
    maps = maps.reshape(-1, *(size,) * data.dim) * len(maps) / (data.frames - 1)
    error = maps.std(axis=0, ddof=1) / len(maps) ** 0.5
    edges = tuple(np.linspace(low, low + width, size + 1).T)
    return totals[0], totals[1], Estimate(maps.mean(axis=0), error, 0 * error), edges


def _snapshot(found: Analysis, heats: np.ndarray, cutoff: float, dt: float) -> Snapshot:
    """Of the fullest of some frames, and the latest among equals."""
    data, looked = found.data, found.survey
    frames = np.linspace(data.frames - 2, 0, 8).astype(int).tolist()
    pairs = (data.stretch(frame, frame + 2) for frame in frames)
    which, x, headings = max(
        pairs, key=lambda own: np.isfinite(own.positions).all(axis=(1, 2)).sum()
    )
    kept = np.isfinite(x).all(axis=(1, 2))
    velocities = shortest(x[:, 1] - x[:, 0], data.box) / dt * found.basis.inertial
    directions = velocities if headings is None else headings[:, 0]
    furthest = min(max(2 * cutoff, looked.reach), looked.widest, _SPACINGS * looked.units.length)
    distances = np.linspace(0, furthest, _BINS + 1)
    counts = neighbours(looked.frames[:: len(looked.frames) // 128 + 1], distances, data.box)
    return Snapshot(
        x[kept, 0], directions[kept], data.kinds[which[kept]], heats[which[kept]], distances, counts
    )

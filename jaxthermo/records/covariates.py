"""States that open with columns which are no part of the system: controls, or a site's features."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data.chart import Chart
from jaxthermo.data.controls import Control, with_control
from jaxthermo.data.sites import Sites, as_tracks
from jaxthermo.data.sources import Source
from jaxthermo.dynamics.base import Langevin
from jaxthermo.models.network import MLP
from jaxthermo.options import Options, is_model
from jaxthermo.records.continuous import ContinuousPaths, prepare, reread

ByColumn = Float[np.ndarray, " columns"]


def prepare_controlled(
    source: Source, control: Control, dynamics: Langevin, options: Options
) -> ContinuousPaths:
    paths = _pooled(source, dynamics, options, "a control")
    flat = control.reshape(-1, control.shape[2])
    flat = flat[~np.isnan(flat).any(axis=1)]
    if not (len(flat) and np.ptp(flat, axis=0).all()):
        raise InputError("A control never changes; leave it out.")
    paths = _opened_with(
        replace(paths, uncontrolled=paths), control, flat.mean(axis=0), flat.std(axis=0), dynamics
    )
    if np.linalg.eigvalsh(np.corrcoef(paths.sample.states.T)).min() < 1e-6:
        raise InputError(
            "A control follows exactly from the position or from the other controls, so their "
            "forces cannot be told apart; leave it out."
        )
    return paths


def prepare_sites(sites: Sites, dynamics: Langevin, options: Options) -> ContinuousPaths:
    """Each component of a feature is scaled as its coordinate is, so that it stays a vector."""
    if (features := dynamics.features) is None or options.model is not None:
        raise InputError("Sites take their model from the dynamics' features, and from no other.")
    paths = _pooled(sites.source(), dynamics, options, "sites", sites.count)

    def of_frame(x: Float[jax.Array, "sites dim"]) -> Float[jax.Array, "sites features dim"]:
        present = ~jnp.isnan(x).any(axis=1, keepdims=True)
        vectors = features(jnp.where(present, x, 0), present[:, 0])
        return jnp.where(present[..., None], vectors, jnp.nan)

    frames = sites.values.reshape(-1, *sites.values.shape[2:])
    vectors = np.asarray(jax.lax.map(of_frame, frames, batch_size=256))[..., paths.moving]
    sizes = np.sqrt(np.nanmean((vectors / paths.scale) ** 2, axis=(0, 1, 3)))
    if not (sizes > 0).all():
        raise InputError(f"Feature {np.argmin(sizes)} is zero at every site; leave it out.")
    columns = as_tracks(vectors.reshape(*sites.values.shape[:3], -1))
    scale = np.outer(sizes, paths.scale).ravel()
    return _opened_with(paths, columns, 0 * scale, scale, dynamics)


def control_is_stepwise(paths: ContinuousPaths) -> bool:
    """Whether it mostly holds still, or is set anew at each frame: by 70% of its own spread."""
    control = paths.windows.states[..., : paths.covariates]
    steps = np.diff(control, axis=1).reshape(-1, paths.covariates)
    steps = steps[~np.isnan(steps[:, 0])]
    own = 1 / np.diag(np.linalg.inv(np.cov(paths.sample.states.T)))[: paths.covariates]
    return bool(((np.mean(steps == 0, axis=0) > 0.5) | (steps.var(axis=0) > 0.7**2 * own)).any())


def _pooled(
    source: Source, dynamics: Langevin, options: Options, what: str, sites: int = 1
) -> ContinuousPaths:
    if options.stationary is False or options.propagate:
        raise InputError(
            f"With {what} the fields do not depend on time. To follow repeats of one protocol "
            f"in time, fit them without {what}."
        )
    if isinstance(options.model, MLP) or is_model(options.diffusion):
        raise InputError(f"A fit with {what} needs a constant D and an exactly solved model.")
    if not isinstance(options.instrument, bool | None):
        raise InputError(
            f"With {what} only noise and blur are undone, as the stencils find them; leave "
            "instrument unset."
        )
    paths = prepare(source, dynamics, replace(options, stationary=True), sites)
    if paths.spacing.stride != 1:
        raise InputError(f"A fit with {what} needs evenly spaced frames that mostly hold a point.")
    return paths


def _opened_with(
    paths: ContinuousPaths, columns: Control, centre: ByColumn, scale: ByColumn, dynamics: Langevin
) -> ContinuousPaths:
    source, own = paths.stream.source, vars(paths.stream.chart).values()
    first = source.dim + np.arange(len(scale)), centre, scale, 0 * scale
    chart = Chart(*map(np.concatenate, zip(first, own, strict=True)))
    source = with_control(source, columns)
    stream = replace(paths.stream, source=source, chart=chart, states=dynamics.states)
    return reread(replace(paths, covariates=len(scale)), stream)

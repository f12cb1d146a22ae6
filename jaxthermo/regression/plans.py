"""What to measure of continuous paths: the features, the stencils, and the known constants."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.currents.schemes import FromPositions, NoiseImmune, Scheme
from jaxthermo.data._inputs import square_matrix
from jaxthermo.dynamics.base import Langevin
from jaxthermo.models.dictionary import build, default_models, of_columns
from jaxthermo.models.linear import LinearModel
from jaxthermo.models.network import MLP
from jaxthermo.models.waves import Waves
from jaxthermo.options import Options, is_model, linear_models
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.covariates import control_is_stepwise
from jaxthermo.regression.selection import Matrices, Plan


def plans(
    paths: ContinuousPaths,
    dynamics: Langevin,
    options: Options,
    steady: bool,
    constants: Mapping[str, Matrices] | None = None,
    models: Sequence[LinearModel | Waves] = (),
) -> list[Plan]:
    """A later plan stands in if no order suits an earlier one.

    What the options give comes before these `constants` and `models`.
    """
    known = {name: {1: own} for name, own in {**(constants or {}), **given(paths, options)}.items()}
    if not isinstance(options.model, MLP | None):
        models = linear_models(options.model, "model")
    if "diffusion" not in known and len(involved := paths.residuals.noiseless):
        raise InputError(
            "The diffusion matrix is singular: there is no noise along "
            f"{' combined with '.join(np.array(paths.names)[involved][:5])}. Leave out "
            "coordinates that are fixed within tracks or that follow from the others."
        )
    if dynamics.features:
        dictionary = of_columns(paths.covariates // paths.dim, paths.dim)
    else:
        models = models or default_models(paths.sample)
        dictionary = build(models, paths.sample, options.seed)
    fields = tuple(field for field in dynamics.fields if not (field.transient and steady))
    schemes = _schemes(paths, dynamics, options)
    return [Plan(fields, scheme, dictionary, options, steady, known) for scheme in schemes]


def given(paths: ContinuousPaths, options: Options) -> dict[str, Matrices]:
    """The "diffusion" and the "damping" that the user knows, in standard units."""
    known, size, moving = {}, len(paths.coordinates), np.ix_(paths.moving, paths.moving)
    if options.damping is not None:
        matrix = square_matrix(options.damping, size, "damping")[moving] * paths.unit
        if np.linalg.eigvals(matrix).real.min() <= 0:
            raise InputError("damping must be positive: it is the friction over the mass.")
        known["damping"] = (matrix * paths.scale / paths.scale[:, None])[None]
    if not (options.diffusion is None or is_model(options.diffusion)):
        matrix = square_matrix(options.diffusion, size, "diffusion")[moving] / paths.diffusion_unit
        lopsided = np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max()
        levels = np.linalg.eigvalsh(matrix)
        if lopsided or levels[0] <= 1e-12 * levels[-1]:
            raise InputError("diffusion must be symmetric and positive definite, not singular.")
        known["diffusion"] = matrix[None]
    return known


def _schemes(paths: ContinuousPaths, dynamics: Langevin, options: Options) -> list[Scheme]:
    """Noise-immune if the steps show the need; but plain if they are too noisy even for it."""
    if dynamics.states.lookahead:
        return [FromPositions(options.lags(3), options.centred)]
    if "control" in dynamics.blocks and options.order is None and control_is_stepwise(paths):
        # Only one lag is right for a control that holds still between frames.
        return [Scheme(1, options.centred)]
    gappy, asked = paths.watched < 0.98 * paths.spanned, options.measurement_error
    plain, residuals = Scheme(options.lags(4), options.centred, gappy), paths.residuals
    if paths.exact or (options.instrument is False and not asked):
        return [plain]
    spare = residuals.noise_dominates()
    immune = NoiseImmune(options.lags(4, spent=1), options.centred, gappy, spare)
    if asked is None and residuals.shows_measurement_error() and not residuals.rugged:
        return [immune, plain]
    return [immune if asked else plain]

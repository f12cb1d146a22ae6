"""Models to start from. The likelihood has local maxima, so the likeliest of many is taken."""

from itertools import product

import numpy as np

from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.observations import Observations
from jaxthermo.statespace.parameters import Parametrisation

# D over that of the plain regression: a lag lowers that many times, and noise raises it.
_STRENGTHS = 30.0, 8.0, 2.5, 1.0, 0.3, 0.1, 0.02, 3e-3, 3e-4, 2e-5
# Noise as a share of the most there could be, exposure and response.
_INSTRUMENTS = (0.02, 0.5, 0.1), (0.05, 1.0, 1.0), (0.4, 0.5, 0.2), (0.9, 0.5, 0.1), (0.3, 0.5, 2.5)


def around_regression(observations: Observations) -> Parametrisation:
    """The linear regression that takes the frames as exact."""
    _, z, changes = observations.rough_states()
    angles, noisy, size = observations.angles, observations.noisy, z.shape[1]
    mean, spread = z.mean(axis=0), np.where(angles, 1, z.std(axis=0))
    scaled, centred = (z - mean) * ~angles / spread, changes - changes.mean(axis=0)
    slopes = np.linalg.lstsq(scaled, centred, rcond=1e-9)[0]
    covariance = np.atleast_2d(np.cov((centred - scaled @ slopes).T))
    matrix = np.eye(size, k=noisy) * observations.inertial
    matrix[-noisy:] = (slopes.T / spread)[-noisy:]
    diffusion = covariance[-noisy:, -noisy:] / 2 + 1e-9 * np.diag(np.diag(covariance)[-noisy:])
    # White noise counts twice in a step, and six times in the change of one.
    variances = np.diag(covariance)
    most_noise = variances[-noisy:] / 6 if observations.lacks_velocities else variances / 2
    system = matrix, 0 * mean, np.zeros((0, noisy)), diffusion
    instrument = np.eye(observations.seen, size), 0 * most_noise, np.zeros(()), np.zeros(())
    centre = StateSpaceModel(*system, *instrument)
    return Parametrisation(centre, spread, most_noise, mean * ~angles, changes.mean(axis=0))


def starts(family: Parametrisation) -> list[StateSpaceModel]:
    return [
        family.centre._replace(
            diffusion=strength * family.centre.diffusion,
            noise=share * family.most_noise,
            exposure=np.array(exposure),
            response=np.array(response),
        )
        for strength, (share, exposure, response) in product(_STRENGTHS, _INSTRUMENTS)
        if strength >= 0.3 or share > 0.2
    ]

"""Models to start from. The likelihood has local maxima, so several are tried."""

from itertools import product

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.likelihood.hidden.model import Family, Hidden
from jaxthermo.likelihood.hidden.record import Record
from jaxthermo.likelihood.hidden.windows import WindowSums

# The slowest decay in a frame that a start may have, as exp(−2.5).
_FASTEST = 2.5
_STRENGTHS = 30.0, 8.0, 2.5, 1.0, 0.3, 0.1, 0.02, 3e-3, 3e-4, 2e-5
# Noise as a share of the most there could be, exposure and response.
_INSTRUMENTS = (0.02, 0.5, 0.1), (0.05, 1.0, 1.0), (0.4, 0.5, 0.2), (0.9, 0.5, 0.1), (0.3, 0.5, 2.5)


def plain_family(record: Record) -> Family:
    """Around the regression that takes the frames as exact."""
    _, z, changes = record.states()
    mean, spread = z.mean(axis=0), np.where(record.angles, 1, z.std(axis=0))
    centred, noisy = (z - mean) * ~record.angles, record.noisy
    slopes = np.linalg.lstsq(centred / spread, changes - changes.mean(axis=0), rcond=1e-9)[0]
    kicks = changes - changes.mean(axis=0) - centred / spread @ slopes
    coupling = np.eye(z.shape[1], k=noisy)
    coupling[-noisy:] = (slopes.T / spread)[-noisy:]
    covariance = np.atleast_2d(np.cov(kicks.T))
    diffusion = covariance[-noisy:, -noisy:] / 2 + 1e-9 * np.diag(np.diag(covariance)[-noisy:])
    roughness = np.diag(covariance) / 2
    if record.seen < z.shape[1]:
        roughness = roughness[-noisy:] / 3
    none = np.zeros(()), np.zeros(()), np.zeros((0, noisy))
    centre = Hidden(coupling, 0 * mean, diffusion, 0 * roughness, *none)
    return Family(centre, spread, roughness, mean * ~record.angles, changes.mean(axis=0))


def starts(record: Record, family: Family, sums: WindowSums) -> Hidden:
    """A batch of models, in the windows' unit of time."""
    plain = family.centre
    couplings = [plain.coupling, *_by_subspace(record, sums)]
    found = [
        plain._replace(
            coupling=coupling,
            diffusion=strength * plain.diffusion,
            noise=share * family.roughness,
            exposure=np.array(exposure),
            response=np.array(response),
        )
        for coupling, strength, (share, exposure, response) in product(
            couplings, _STRENGTHS, _INSTRUMENTS
        )
        if strength >= 0.3 or share > 0.2
    ]
    return Hidden(*map(np.stack, zip(*found, strict=True)))


def _by_subspace(record: Record, sums: WindowSums) -> list[Float[np.ndarray, "z z"]]:
    """From how the past of a window predicts its future, to which white noise adds nothing."""
    seen, size, covariance = record.seen, len(record.angles), sums.covariance
    if sums.frames < 4 + 2 * size // seen:
        return []
    # A frame between the two keeps the exposure out of it.
    past, future = slice((sums.frames - 1) // 2 * seen), slice((sums.frames + 1) // 2 * seen, None)
    try:
        early, late = (np.linalg.cholesky(covariance[part, part]) for part in (past, future))
        coherence = np.linalg.solve(late, np.linalg.solve(early, covariance[past, future]).T)
        response = late @ np.linalg.svd(coherence)[0][:, :size]
        levels, modes = np.linalg.eig(linalg.lstsq(response[:-seen], response[seen:])[0])
        levels = np.where(np.abs(levels) < np.exp(-_FASTEST), np.exp(-_FASTEST), levels + 0j)
        rates = np.log(np.where(levels.imag == 0, np.abs(levels), levels))
        shapes = response[:seen] @ modes
        shapes = np.r_[shapes, shapes * rates][:size]
        found = (shapes * rates @ np.linalg.inv(shapes)).real * ~record.angles
    except np.linalg.LinAlgError:
        return []
    coupling = np.eye(size, k=record.noisy)
    coupling[-record.noisy :] = found[-record.noisy :]
    return [coupling] if np.abs(np.linalg.eigvals(coupling)).max() < 5 else []

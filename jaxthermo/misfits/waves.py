"""g = exp(ik·x), scanned over k: a high harmonic, or a lattice whose period was not given."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float
from scipy import fft, special

from jaxthermo.data.layout import WINDOW
from jaxthermo.misfits.scores import CHANCE
from jaxthermo.models.waves import Vectors, harmonics, plane_waves
from jaxthermo.records.continuous import SMOOTHING, ContinuousPaths

# Cells of a scan, and its points: these bound only the time taken.
_CELLS, _POINTS = 2**18, 2**17
# A cellular flow in space has four wave vectors.
_MOST_WAVES, _MOST_AXES = 4, 12
# The default models follow a slower wave, in periods over the range or radians per deviation.
_SLOWEST = 2.9
# They also follow a wall or a bump, which has power at every k up to the first. A wave among those
# has the second times their median.
_BROAD, _NARROW = 8.0, 8.0

Points = Float[np.ndarray, "_dim points"]
Vector = Float[np.ndarray, " dim"]


class _Space(NamedTuple):
    """Positions, in radians or standard deviations, and the length of a step in each.

    A sum of residuals has `inflation` times the variance that independent ones would give it.
    """

    x: Points
    angles: Bool[np.ndarray, " dim"]
    steps: Vector
    inflation: float


def lattice(paths: ContinuousPaths) -> Vectors | None:
    """The wave vectors at which the drift repeats: each the strongest of what the others leave."""
    sample, own = paths.sample, paths.covariates + np.arange(min(paths.dim, _MOST_AXES))
    rows = slice(None, None, int(paths.residuals.present[:WINDOW].sum()) // _POINTS + 1)
    seen = paths.residuals.present[:WINDOW, rows] > 0
    frequencies, z = sample.frequencies[own], paths.windows.states[rows, : WINDOW + 1].T[own]
    gains = np.where(frequencies > 0, frequencies, 1 / sample.states[:, own].std(axis=0))
    x, ends = (part.reshape(len(z), -1).compress(seen.ravel(), 1) for part in (z[:, :-1], z[:, 1:]))
    inflation = 1 + np.max(paths.misfits[SMOOTHING].diffusion if SMOOTHING in paths.misfits else 0)
    space = _Space(x * gains[:, None], frequencies > 0, (ends - x).std(axis=1) * gains, inflation)
    residuals = paths.residuals.fine[: len(own), :WINDOW, rows].reshape(len(own), -1)
    left = residuals = residuals.compress(seen.ravel(), axis=1)
    found = np.zeros((0, len(sample.centre)))
    while len(found) < _MOST_WAVES and (wave := _strongest(space, left)) is not None:
        found = np.r_[found, np.zeros((1, found.shape[1]))]
        found[-1, own] = wave * gains
        known = harmonics(sample._replace(lattice=found), 6 // len(found))[:, own]
        design = plane_waves(known, x)
        left = residuals - np.linalg.lstsq(design @ design.T, design @ residuals.T)[0].T @ design
    return found if len(found) else None


def _strongest(space: _Space, residuals: Points) -> Vector | None:
    """Over the whole space if it has few dimensions, and more finely along each axis."""
    dim = len(space.x)
    residuals = residuals / np.linalg.norm(residuals, axis=1, keepdims=True).clip(1e-30)
    scans = [[axis] for axis in range(dim)] + [list(range(dim))] * (1 < dim <= 3)
    peaks = [(*_scan(space, axes, residuals, len(scans)), axes) for axes in scans]
    power, part, axes = max(peaks, key=lambda peak: peak[0])
    if not power:
        return None
    wave, free = np.zeros(dim), np.isin(np.arange(dim), axes) & ~space.angles
    wave[axes] = part
    wave[~space.angles] *= np.abs(wave[~space.angles]) > 1

    def cost(k: Vector) -> tuple[float, Vector]:
        wave[free] = k
        terms = residuals * np.exp(1j * (wave @ space.x))
        sums = terms.sum(axis=1)
        slopes = -2 * (sums.conj() @ terms @ space.x[free].T).imag
        return -np.sum(np.abs(sums) ** 2) / power, -slopes / power

    if (free := free & (wave != 0)).any():
        bounds = np.c_[wave[free] - 1.5, wave[free] + 1.5]
        wave[free] = scipy.optimize.minimize(cost, wave[free], jac=True, bounds=bounds).x
    return wave


def _scan(space: _Space, axes: list[int], residuals: Points, scans: int) -> tuple[float, Vector]:
    """The power and the place of the highest peak, or 0 if chance or a smooth force explains it."""
    x, angles, most = space.x[axes], space.angles[axes], int(_CELLS ** (1 / len(axes)))
    low = np.where(angles, 0, x.min(axis=1))
    lengths = np.where(angles, 2 * np.pi, 1.25 * (x.max(axis=1) - low))
    # A step washes out any wave that is much shorter than itself.
    wanted = np.clip(1.5 * lengths / space.steps[axes].clip(1e-30), 16, most)
    shape = np.array([fft.next_fast_len(int(count), real=True) for count in wanted])
    places = np.floor((x - low[:, None]) * (shape / lengths)[:, None]).astype(np.int64)
    cells = np.ravel_multi_index(tuple(places), tuple(shape), mode="wrap")
    sums = (np.bincount(cells, own, shape.prod()).astype("f4").reshape(shape) for own in residuals)
    power = np.sum([np.abs(fft.rfftn(own)) ** 2 for own in sums], axis=0)
    least = space.inflation * special.gammainccinv(len(residuals), CHANCE / scans / power.size)
    if power.max() < least:
        return 0.0, low
    numbers = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    k = np.stack(numbers, axis=-1)[..., : power.shape[-1], :] * (2 * np.pi / lengths)
    sizes = np.linalg.norm(k, axis=-1)
    periods = np.linalg.norm(k * np.where(angles, lengths, np.ptp(x, axis=1)), axis=-1) / 2 / np.pi
    best = np.unravel_index(np.argmax(power * (np.minimum(sizes, periods) > _SLOWEST)), power.shape)
    nearby = np.median(power[np.abs(np.log(sizes.clip(1e-9) / sizes[best].clip(1e-9))) < 0.55])
    stands_out = power[best] > max(least, _NARROW * nearby * (sizes[best] < _BROAD))
    return float(power[best] * stands_out), k[best]

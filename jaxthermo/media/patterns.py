"""The two patterns between which a medium turns most, for its pictures."""

import numpy as np
from jaxtyping import Float

from jaxthermo.data.movies import Film
from jaxthermo.ledger.split import turning_planes

_VALUES, _MOST_FRAMES, _COMPONENTS = 2**24, 1024, 24


def circulating(film: Film) -> Float[np.ndarray, "2 channels *grid"]:
    """Among the principal components of the opening frames."""
    count = int(np.clip(_VALUES // film.mask.size // film.count, 16, min(len(film), _MOST_FRAMES)))
    x = np.ma.masked_invalid(film.read(0, count).reshape(count, -1), copy=False)
    x = (x - x.mean(axis=0).astype("f4")).filled(0)
    levels, scores = (own[..., -min(_COMPONENTS, count // 4) :] for own in np.linalg.eigh(x @ x.T))
    scores = scores[:, levels > 1e-5 * levels[-1]].astype(float)
    steps = np.diff(scores, axis=0)
    planes = (
        turning_planes((scores[1:] + scores[:-1]) / 2, steps, steps.T @ steps)
        if scores.shape[1] > 1
        else []
    )
    found = (planes[0].patterns @ scores.T if planes else scores.T).astype("f4") @ x
    return found.reshape(-1, film.count, *film.grid)

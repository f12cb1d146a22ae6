"""Read the filter's tape backwards: for the gradient of the likelihood, and for restored paths."""

import numpy as np
from jaxtyping import Float

from jaxthermo.likelihood.hidden.filter import (
    Entry,
    Kicked,
    Lanes,
    Moved,
    Seen,
    Tables,
    sandwiched,
    sheared,
    unsheared,
)

Restored = Float[np.ndarray, "node z lanes"]


def gradient(model: Tables, tape: list[Entry], lanes: Lanes) -> Tables:
    """Of each stretch's log likelihood, with the stretches last.

    The points at which kicks were linearised are held fixed. That changes only the weights that
    the innovations get, so the gradient still vanishes, on average, at the truth.
    """
    size, count = len(model.start), len(lanes.firsts)
    found = Tables(*(np.zeros((*part.shape, count)) for part in model))
    # The derivatives of all that comes later, by the mean and by the covariance.
    pull, bend = np.zeros((size, count)), np.zeros((size, size, count))
    for entry in reversed(tape):
        match entry:
            case Seen(frame, axis, column, surprise, precision, gain):
                scored, weighted = lanes.scored[frame], surprise * precision
                own = scored * (weighted**2 - precision) / 2
                bent, pulled = (bend * gain).sum(axis=1), (pull * gain).sum(axis=0)
                noise = (bent * gain).sum(axis=0) - pulled * weighted + own
                found.noise[axis] += noise
                side = pull * weighted / 2 - bent
                bend[column] += side
                bend[:, column] += side
                bend[column, column] += noise
                pull[column] += scored * weighted - pulled
            case Moved(piece, mean, spread):
                move = model.moves[piece]
                found.shifts[piece] += pull
                found.shocks[piece] += bend
                turned = np.einsum("ijl,jkl->ikl", move.T @ bend, spread)
                found.moves[piece] += pull[:, None] * mean + 2 * turned
                pull, bend = move.T @ pull, sandwiched(move.T, bend)
            case Kicked(features, slope, spread):
                noisy, z, _ = slope.shape
                kicked, bend = slice(z - noisy, z), unsheared(slope, bend)
                turned = 2 * np.einsum("idl,izl->zdl", bend[:, kicked], spread[:, :z])
                both = np.concatenate([pull[None, kicked], turned])
                found.kicks[:] += np.einsum("afl,adl->fdl", features, both.astype(features.dtype))
                bend = unsheared(slope, bend.swapaxes(0, 1).copy())
                pull = unsheared(slope, pull)
    return found._replace(start=bend)


def restored(
    model: Tables,
    tape: list[Entry],
    lanes: Lanes,
    normals: Float[np.ndarray, "frame piece+2 state lanes"],
) -> tuple[Restored, Restored]:
    """The posterior mean of z at each frame and substep, and a draw's distance from it.

    This is Durbin and Koopman's smoother: a simulated error is filtered like the data.
    """
    size, stride = len(lanes.starts), 1 + bool(model.kicks.size)
    roots, frame = _roots(model.shocks), 0
    error, errors, misses = _roots(model.start) @ normals[0, -2], [], []
    for entry in tape:
        match entry:
            case Seen(_, axis, column, _, precision, gain):
                miss = error[column] + model.noise[axis] ** 0.5 * normals[entry.frame, -1, axis]
                misses.append(miss * precision)
                error = error - gain * miss
            case Moved(piece, _, _):
                errors.append(error[:size])
                error = model.moves[piece] @ error + roots[piece] @ normals[frame, piece]
                frame += piece == len(roots) - 1
            case Kicked(_, slope, _):
                error = sheared(slope, error)
    pulls, nodes = np.zeros((len(error), 2, error.shape[1])), []
    for entry in reversed(tape):
        match entry:
            case Seen(_, _, column, surprise, precision, gain):
                weighted = np.stack([surprise * precision, misses.pop()])
                pulls[column] += weighted - (gain[:, None] * pulls).sum(axis=0)
            case Moved(piece, mean, spread):
                pulls, error = np.tensordot(model.moves[piece], pulls, (0, 0)), errors.pop()
                if piece % stride == 0:
                    moved = np.einsum("zil,ial->azl", spread[:size], pulls)
                    nodes.append((mean[:size] + moved[0], error - moved[1]))
            case Kicked(_, slope, _):
                pulls = unsheared(slope, pulls)
    means, distances = zip(*reversed(nodes), strict=True)
    return np.stack(means), np.stack(distances)


def _roots(covariances: np.ndarray) -> np.ndarray:
    """The symmetric ones, so that like models make like draws of the same random numbers."""
    levels, axes = np.linalg.eigh(covariances)
    return axes * np.sqrt(levels.clip(0))[..., None, :] @ axes.mT

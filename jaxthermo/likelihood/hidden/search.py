"""Fit a system and its instrument, and keep only those flaws that the data surely show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, takewhile

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.likelihood.hidden import guess
from jaxthermo.likelihood.hidden.filter import Forces
from jaxthermo.likelihood.hidden.model import Family, Hidden
from jaxthermo.likelihood.hidden.record import Record
from jaxthermo.likelihood.hidden.stretched import Filter
from jaxthermo.likelihood.hidden.windows import WindowSums
from jaxthermo.likelihood.motion import values
from jaxthermo.likelihood.scoring import Mask, Peak, climb

FLAWS = "noise", "exposure", "response"
MOST_SUBSTEPS = 16
# The log likelihood that each flaw must gain, and that noise must gain for each coordinate.
_PRICES, _PER_COORDINATE = {"noise": 3.0, "exposure": 3.5, "response": 8.0}, 0.75
# A set of flaws that is sure to fall so far short is not fitted. A filter's value has some slack.
_HOPELESS, _SLACK = 4.0, 3.0
_PROXY_FRAMES = 16
# By frame, the log likelihood by which a model surely falls short, and within which two are alike.
_SHORTFALL, _ALIKE = 0.02, 2e-3
# The relative error of a D that is as good as unknown, and the pace that leaves nothing to see.
_UNKNOWN, UNSEEN_PACE = 0.5, 2.5
# How much may relax or turn in a substep.
_SUBSTEP = 0.25
# Substeps times frames on which the filter first searches, and then finishes.
_PILOT, _BUDGET = 6e4, 4e5

# By the model's attribute, what is held fixed; NaN where a part of it is not.
Known = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Found:
    """A peak of the likelihood.

    Attributes:
        shares: Of the data that the likelihood read, by fold.
        rivals: The models under other sets of flaws, with their chances.
    """

    family: Family
    peak: Peak
    shares: Float[np.ndarray, " fold"]
    rivals: tuple[tuple[float, Hidden], ...] = ()
    forces: Forces | None = None
    substeps: int = 1

    @property
    def model(self) -> Hidden:
        return self.family.model(self.peak.numbers)

    @property
    def _pulls(self) -> Float[np.ndarray, "fold parameters"]:
        moves = self.peak.moves
        return moves - self.shares[:, None] * moves.sum(axis=0)

    def replicas(self) -> Hidden:
        """The model, then as it would be without each fold."""
        left_out = self.peak.numbers - self._pulls / (1 - self.shares[:, None])
        return self.family.model(np.r_[self.peak.numbers[None], left_out])

    def identified(self, record: Record) -> bool:
        """Whether D is known in every direction. Motion that is over within a frame hides it."""
        if not self.forces and pace(self.model, None, record) > UNSEEN_PACE:
            return False
        whitener = np.linalg.inv(np.linalg.cholesky(self.model.diffusion))
        moved = whitener @ self.replicas().diffusion[1:] @ whitener.T - np.eye(len(whitener))
        return bool(np.linalg.eigvalsh((moved @ moved).sum(axis=0)).max() < _UNKNOWN**2)

    def alone(self) -> Hidden:
        """With the drift that each fold alone would give, so that its noise reaches no other."""
        pulls = self._pulls * self.family.among("coupling", "kicks")
        return self.family.model(self.peak.numbers + pulls / self.shares[:, None].clip(1 / 64))


def linear(record: Record, known: Known, steady: bool) -> Found | None:
    """Under a force that is linear and does not change; None if the record is too short."""
    family, sums = guess.plain_family(record), record.window_sums()
    if sums is None:
        return None
    best: Found | None = None
    models = _held(guess.starts(record, family, sums), known)
    scores = sums.values(models)
    # A detector that lags and one that does not can lie on different hills.
    for lagging in (models.response < 0.5, models.response >= 0.5):
        if lagging.any():
            start = Hidden(*(part[np.where(lagging, scores, -np.inf).argmax()] for part in models))
            found = _climbed(sums, replace(family, centre=start), record, known, FLAWS)
            best = max(filter(None, (best, found)), key=_value, default=None)
    if record.window_frames:
        return best and _pruned(sums, best, record, known)
    tried = [_held(family.centre, known), *([best.model] if best else [])]
    return _filtered(record, family, tried, None, known, steady)


def curved(
    record: Record,
    starts: Sequence[Hidden],
    forces: Forces,
    known: Known,
    steady: bool,
    rival: Hidden | None = None,
) -> Found | None:
    """Under any force that the features can hold, from the likeliest of the `starts`.

    None if it falls far short of a linear `rival`, as a force that runs away on rare states does.
    """
    family = replace(guess.plain_family(record), mean=None, carried=None)
    starts = [_held(start, known) for start in starts]
    return _filtered(record, family, starts, forces, known, steady, rival)


def pace(model: Hidden, forces: Forces | None, record: Record) -> float:
    """How fast the system typically relaxes or turns, per frame, in its fastest direction."""
    slopes = model.coupling[None].copy()
    if forces:
        rows, z, _ = record.states(500)
        kicks = np.broadcast_to(model.kicks, (len(z), *model.kicks.shape))
        if forces.schedule is not None:
            kicks = kicks + forces.scheduled(record.frames[rows] + 0.5)
        z = np.where(record.angles, z % (2 * np.pi), z)
        slopes = np.tile(slopes, (len(z), 1, 1))
        for axis, step in enumerate(0.01 * np.diag(z.std(axis=0))):
            up, down = (values(forces.features, (z + s) * forces.gain) for s in (step, -step))
            change = np.einsum("pf,pfd->pd", up - down, kicks) / (2 * step[axis])
            slopes[:, -record.noisy :, axis] += change
    return float(np.quantile(np.abs(np.linalg.eigvals(slopes)).max(axis=1), 0.8))


def substeps(model: Hidden, forces: Forces | None, record: Record) -> int:
    return int(np.clip(np.ceil(pace(model, forces, record) / _SUBSTEP), 1, MOST_SUBSTEPS))


def sampled(record: Record, found: Found, steady: bool, work: float = _BUDGET) -> Filter:
    """The filter on as much of the record as that much `work` affords."""
    return _sampled(record, found.model, found.forces, found.substeps, steady, work)


def _sampled(
    record: Record, model: Hidden, forces: Forces | None, count: int, steady: bool, work: float
) -> Filter:
    prior, count = record.prior(steady, model.noise), count if forces else 1
    cost = max(count, record.timed.rows / 2) * max(len(record.angles) + 2 * record.seen, 4) ** 2
    return Filter.over(record, prior, forces, count, 36 * work / cost)


def _filtered(
    record: Record,
    family: Family,
    starts: Sequence[Hidden],
    forces: Forces | None,
    known: Known,
    steady: bool,
    rival: Hidden | None = None,
) -> Found | None:
    count = max(substeps(start, forces, record) for start in starts)
    pilot = _sampled(record, starts[0], forces, count, steady, _PILOT)
    model = max(starts, key=lambda start: pilot.run(start)[1])
    for _ in range(3):
        found = _climbed(pilot, replace(family, centre=model), record, known, FLAWS, 15, 2.0)
        if found is None:
            return None
        model, before = found.model, count
        count = substeps(model, forces, record)
        if count <= 1.3 * before or not forces:
            break
        pilot = _sampled(record, model, forces, count, steady, _PILOT)
    whole = _sampled(record, model, forces, count, steady, _BUDGET)
    if rival is not None:
        to_beat = whole._replace(forces=None).run(rival)[1] - _SHORTFALL * whole.counts.sum()
        if whole.run(model)[1] < to_beat:
            return None
    found = _climbed(whole, replace(family, centre=model), record, known, FLAWS, 5, 1.0)
    return found and replace(
        _pruned_by_proxy(whole, found, record, known), forces=forces, substeps=count
    )


def _held(model: Hidden, known: Known) -> Hidden:
    own = {
        name: np.where(np.isnan(part), getattr(model, name), part) for name, part in known.items()
    }
    return model._replace(**own)


def _free(family: Family, record: Record, known: Known, flaws: Sequence[str]) -> Mask:
    free = family.among("diffusion", "kicks" if family.centre.kicks.size else "coupling", *flaws)
    free[family.among("coupling")] &= np.tile(~record.angles, record.noisy)
    for name, part in known.items():
        unknown = np.isnan(part[-record.noisy :] if name == "coupling" else part).ravel()
        free[family.among(name)] &= unknown.any() if name == "diffusion" else unknown
    return free


def _climbed(
    likelihood: WindowSums | Filter,
    family: Family,
    record: Record,
    known: Known,
    flaws: Sequence[str],
    rounds: int = 40,
    enough: float = 0.05,
) -> Found | None:
    free = _free(family, record, known, flaws)
    peak = climb(
        partial(likelihood.slope, family), family.start, free, family.bounds, rounds, enough
    )
    return peak and Found(family, peak, likelihood.counts / likelihood.counts.sum())


def _value(found: Found) -> float:
    return found.peak.slope.value


def _price(flaws: Sequence[str], record: Record) -> float:
    return sum(_PRICES[name] for name in flaws) + _PER_COORDINATE * record.seen * ("noise" in flaws)


def _with_fewer_flaws(
    sums: WindowSums, full: Found, record: Record, known: Known
) -> list[tuple[tuple[str, ...], Found]]:
    """A fit with each set of the flaws that is worth one, the best first."""
    family = full.family
    unknown = tuple(name for name in FLAWS if (full.peak.free & family.among(name)).any())
    fits, best = {unknown: full}, _value(full) - _price(unknown, record)
    for size in reversed(range(len(unknown))):
        for kept in combinations(unknown, size):
            wider = [found for flaws, found in fits.items() if set(kept) < set(flaws)]
            if min(map(_value, wider)) - _price(kept, record) < best - _HOPELESS:
                continue
            start = wider[-1]
            dropped = start.peak.free & family.among(*set(unknown) - set(kept))
            near = start.family.around(start.peak.without(dropped)[1])
            if found := _climbed(sums, near, record, known, kept, 20, 0.1):
                fits[kept], best = found, max(best, _value(found) - _price(kept, record))
    return sorted(fits.items(), key=lambda fit: _price(fit[0], record) - _value(fit[1]))


def _pruned(sums: WindowSums, full: Found, record: Record, known: Known) -> Found:
    """With the flaws that pay their price."""
    fits = _with_fewer_flaws(sums, full, record, known)
    return _with_rivals(fits[0][1], fits, record)


def _with_rivals(best: Found, fits: Sequence[tuple[Sequence[str], Found]], record: Record) -> Found:
    """Each set of flaws keeps a chance, at half its price."""
    chances = special.softmax([_value(found) - _price(flaws, record) / 2 for flaws, found in fits])
    rivals = [(chance, found.model) for chance, (_, found) in zip(chances, fits, strict=True)]
    return replace(best, rivals=tuple(rival for rival in rivals if rival[0] > 0.01))


def _pruned_by_proxy(whole: Filter, full: Found, record: Record, known: Known) -> Found:
    """The filter is slow, so the windows of a like, linear system tell which flaws to try."""
    model, curved = full.model, bool(whole.forces)
    linear = model._replace(kicks=model.kicks[:0], force=0 * model.force)
    sums = WindowSums.expected(linear, _PROXY_FRAMES, whole.counts.sum())
    family = replace(full.family, centre=linear, mean=None, carried=None)
    fits = []
    if proxy := _climbed(sums, family, record, known, FLAWS, 0):
        fits = _with_fewer_flaws(sums, proxy, record, known)
    best, score = full, _value(full) - max((_price(own, record) for own, _ in fits), default=0)
    score, tried = score - _SLACK * curved, []
    cheapest = list(takewhile(lambda fit: fit[1] is not proxy, fits[:2]))
    # The climb may have stopped on a response, where an exposure would do as well.
    prompt = [fit for fit in fits if "response" not in fit[0]][:1]
    alike = proxy and prompt and _value(proxy) - _value(prompt[0][1]) < _ALIKE * whole.counts.sum()
    for flaws, found in dict(cheapest + prompt * bool(alike)).items():
        if best is not full and _price(flaws, record) >= _price(fits[0][0], record):
            continue
        names = ("diffusion", *FLAWS) + ("coupling",) * (not curved)
        start = model._replace(**{name: getattr(found.model, name) for name in names})
        fewer = _climbed(whole, replace(full.family, centre=start), record, known, flaws, 4, 0.5)
        if fewer:
            tried.append((flaws, fewer))
            if (own := _value(fewer) - _price(flaws, record)) > score:
                best, score = fewer, own
    return _with_rivals(best, [*tried, (FLAWS, full)], record)

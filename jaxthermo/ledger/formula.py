"""The drift as a few named terms."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._progress import progress
from jaxthermo.data.chart import Chart
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import local
from jaxthermo.ledger.motion import Motion
from jaxthermo.ledger.rounding import rounded
from jaxthermo.solvers import sparse

_MOST_TERMS, _HIGHEST_DEGREE, _POINTS = 240, 7, 8192
# A coordinate is measured from its mean if that lies so many spreads from zero.
_FAR = 4.0
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """The terms of the drift that the data surely need, in their units; `str` gives the text.

    Attributes:
        terms: For each coordinate, the coefficient of each term, by a name such as "x³" or "1".
        latex: The same equations for LaTeX's mathematical mode.
        unexplained: The share of the fitted drift's mean square that the terms leave.

    >>> x = jt.systems.beads().sample(1, 100_000, 0.02)
    >>> terms = jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(1)).formula().terms["x"]
    >>> {name: round(coefficient.value) for name, coefficient in terms.items()}
    {'x': -2, 'y': 1}
    """

    terms: Mapping[str, Mapping[str, Estimate[float]]]
    latex: str
    unexplained: float
    _text: str

    def __repr__(self) -> str:
        return self._text

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


class Factor(NamedTuple):
    text: str
    latex: str


Sum = Sequence[tuple[Factor, Estimate[float]]]
_Valued = tuple[Factor, Float[np.ndarray, " points"]]


class _Term(NamedTuple):
    degree: int
    factor: Factor
    values: Float[np.ndarray, " points"]


@progress("Choosing terms")
def formula(motion: Motion, chart: Chart, names: Sequence[str], step: float, t: float) -> Formula:
    """Sparse regression of the fitted drift, under the likelihood that the data gave it.

    `names` are those of the state's entries, and `step` is the fields' unit of time.
    """
    kept, symbols = motion.replicas, _without_units(names)
    z = motion.near(t, _POINTS if motion.steady else max(len(motion.states) // 4, 512))
    degrees, factors, values = zip(
        *_library(z * chart.scale + chart.centre, chart, symbols), strict=True
    )
    design, degree = np.array(values), np.array(degrees)
    drifts = motion.scattered(local.drift, z, t)
    gram, targets = design @ design.T / len(z), design @ drifts / len(z)
    prices = sparse.penalty(targets[0].size) + degree
    starts = [degree <= n for n in range(-1, degree.max() + 1) if (degree <= n).sum() <= 40]
    found: dict[str, Sum] = {}
    left = total = 0.0
    for output, name in enumerate(names[motion.positions]):
        own, weight = targets[..., output], kept.watched / (2 * kept.diffusions[0, output, output])
        # An instrument, or a drift that changes, leaves less information than Girsanov's.
        moved = own[1:, degree <= 1] - own[0, degree <= 1]
        noise = (moved @ np.linalg.pinv(gram[degree <= 1][:, degree <= 1]) * moved).mean(axis=1)
        weight = min(weight, 1.5 / ((1 - kept.folds.shares) @ noise + 1e-300))
        chosen = sparse.support(weight * gram, weight * own[0], prices, starts)
        weights = sparse.solved(gram, own, chosen)
        left += np.mean((drifts[0, :, output] - weights[0] @ design) ** 2)
        total += np.mean(drifts[0, :, output] ** 2)
        weights *= chart.scale[output - motion.noisy] / step
        rows = np.c_[weights[0], kept.folds.stderr(weights), kept.bias * abs(weights[0])].tolist()
        found[name] = [(factors[i], Estimate(*rows[i])) for i in np.flatnonzero(chosen)]
    text, latex = ("a", "a") if motion.inertial else ("Φ", r"\Phi")
    sides = [Factor(f"{text}[{n}]", f"{latex}_{{{_symbol(n)}}}") for n in symbols[motion.positions]]
    return written(found, sides, left / (total + 1e-300))


def written(sums: Mapping[str, Sum], sides: Sequence[Factor], unexplained: float) -> Formula:
    """The equations that set each of these left `sides` equal to its sum."""
    rules = list(zip(sides, sums.values(), strict=True))
    text = "\n".join(f"{side.text} = {_sum(own, False)}" for side, own in rules)
    lines = (f"{side.latex} &= {_sum(own, True)}" for side, own in rules)
    terms = {name: {factor.text or "1": size for factor, size in own} for name, own in sums.items()}
    latex = r"\begin{aligned} " + r" \\ ".join(lines) + r" \end{aligned}"
    return Formula(terms, latex, unexplained, text)


def _library(
    x: Float[np.ndarray, "points state"], chart: Chart, names: Sequence[str]
) -> Iterator[_Term]:
    """Products of powers and harmonics, up to the degree that the dimension allows."""
    size = len(names) + np.count_nonzero(chart.period)
    top = max(
        n for n in range(1, _HIGHEST_DEGREE + 1) if n == 1 or comb(size + n, n) <= _MOST_TERMS
    )
    tables = [
        [_factors(column, name, period, n) for n in range(1, top + 1)]
        for column, name, period in zip(x.T, names, chart.period, strict=True)
    ]
    for degree in range(top + 1):
        for axes in combinations_with_replacement(range(len(names)), degree):
            for chosen in product(*(tables[a][axes.count(a) - 1] for a in sorted({*axes}))):
                values = np.prod([np.ones(len(x)), *(own for _, own in chosen)], axis=0)
                text, latex = (" ".join(own[i] for own, _ in chosen) for i in (0, 1))
                yield _Term(degree, Factor(text, latex), values)


def _factors(values: np.ndarray, name: str, period: float, n: int) -> list[_Valued]:
    if period:
        text, latex, wavenumber = "_".join(name.split()), _symbol(name), 2 * np.pi * n / period
        times = "" if np.isclose(wavenumber, 1, 1e-3) else f"{wavenumber:.4g}"
        return [
            (
                Factor(f"{f.__name__}({times}{text})", rf"\{f.__name__}({times}{latex})"),
                f(wavenumber * values),
            )
            for f in (np.cos, np.sin)
        ]
    centre = 0.0
    if abs(values.mean()) > _FAR * values.std():
        centre = round(values.mean(), 1 - int(np.floor(np.log10(values.std() + 1e-300))))
    return [(power(name, n, centre), (values - centre) ** n)]


def power(name: str, n: int, centre: float) -> Factor:
    """Of the way from a centre."""
    text, latex = "_".join(name.split()), _symbol(name)
    if centre:
        shift = f" {'−' if centre > 0 else '+'} {abs(centre):.12g})"
        text, latex = f"({text}{shift}", f"({latex}{shift.replace('−', '-')}"
    if n > 1:
        text, latex = text + str(n).translate(_RAISED), f"{latex}^{{{n}}}"
    return Factor(text, latex)


def _without_units(names: Sequence[str]) -> Sequence[str]:
    """A column "x (µm)" is the symbol x, unless that would confuse two."""
    bare = [re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", name) for name in names]
    return bare if len(set(bare)) == len(names) else names


def _symbol(name: str) -> str:
    """A name from a user's file, which LaTeX must take as text."""
    if plain := re.fullmatch(r"([A-Za-z])(?:(\d+)|_([A-Za-z\d]+))?", name):
        return plain[1] + (f"_{{{plain[2] or plain[3]}}}" if len(name) > 1 else "")
    return rf"\text{{{re.sub(r'[^-.,()/ A-Za-z0-9]', ' ', name)}}}"


def _sum(terms: Sum, latex: bool) -> str:
    parts = []
    for factor, (value, stderr, systematic) in terms:
        number = rounded(abs(value), float(np.hypot(stderr, systematic)))
        number = number if number.startswith("(") else f"({number})"
        parts.append(f"{'−' if value < 0 else '+'} {number} {factor[latex]}".rstrip())
    text = " ".join(parts).removeprefix("+ ") or "0"
    if latex:
        text = re.sub(r"\)e([-+]?\d+)", r") \\times 10^{\1}", text)
        text = text.replace("−", "-").replace("±", r"\pm")
    return text

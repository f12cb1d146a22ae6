"""A kinetic scheme in words, such as "C1(shut) - C2(shut) - O(open), O - blocked"."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.statespace.hmm.model import is_connected
from jaxthermo.statespace.hmm.network import Network

_STATE = r"\s*([^-,()\s][^-,()]*?)\s*(?:\(([^()]*)\))?\s*(-|,|$)"


def parsed(scheme: object, labels: Sequence[str], levels: bool) -> tuple[tuple[str, ...], Network]:
    """The states' names, and a network with a rate of 1 on each link.

    A state shows as the label in its brackets, or as its name. `levels` may be counted from 0.
    """
    if (
        not isinstance(scheme, str)
        or not re.fullmatch(f"(?:{_STATE})+", scheme)
        or scheme.rstrip()[-1] in "-,"
    ):
        raise InputError(
            f'scheme must be chains of states, like "A(0) - B(0) - C(1), A - C", not {scheme!r}.'
        )
    found = re.findall(_STATE, scheme)
    shows = {name: name for name, *_ in found} | {
        name: label.strip() for name, label, _ in found if label
    }
    known = {str(n): n for n in range(len(labels) * levels)} | {
        own: n for n, own in enumerate(labels)
    }
    if strange := [label for label in shows.values() if label not in known]:
        raise InputError(
            f"The scheme has the label {strange[0]}, but the record has {', '.join(labels)}."
        )
    own, names = np.array([known[label] for label in shows.values()]), [*shows]
    if lacking := [label for n, label in enumerate(labels) if n not in own]:
        raise InputError(
            f"The scheme has no state that shows as {lacking[0]}, which the record has."
        )
    links = np.zeros((len(names),) * 2)
    for (first, _, joint), (second, *_) in pairwise(found):
        links[names.index(first), names.index(second)] += joint == "-" and first != second
    if not is_connected(links):
        raise InputError(
            "The scheme is not connected: link every state to the others, with a dash."
        )
    return tuple(names), Network(1.0 * (links + links.T > 0), own)

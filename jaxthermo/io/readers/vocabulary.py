"""The names that trackers and people give to columns. One table serves every program's export."""

import re
from functools import lru_cache

# For each role, its names without case, punctuation or unit, the most telling first.
_NAMES = {
    "track": "trackid trackn trackno tracknr tracknumber trackindex track tracks tid particle "
    "particleid trajectory trajectoryid traj trajid pathid path trackobjectslabel cellid cell "
    "objectid parent beadid bead moleculeid molecule run trial trace sweep episode individual "
    "animal fish id label",
    "frame": "frame frames framenumber frameno framenr frameindex frameidx frameid slicen sliceno "
    "slice timeindex timepoint imagenumber step timestep sample",
    "time": "positiont time t times timestamp seconds sec elapsed elapsedtime datetime",
    "state": "state states level stateid label",
    "dwell": "dwelltime dwell dwells duration durations lifetime",
    "start": "eventst eventstart eventstarttime starttime start tstart onset",
    "end": "eventend eventendtime endtime end tend stop",
    "position": "position pos angle theta phi displacement extension",
    "unit": "unit units",
    "index": "index unnamed0 nr no row",
}
_ROLES = {role: names.split() for role, names in _NAMES.items()}
_POSITION = "position|pos|centroid|center|centre|location|coord|coordinate"
_GLUED_AXIS = re.compile(rf"({_POSITION}|v|vel|velocity)?([xyz])(?:m|{_POSITION})?")
_CONFIDENCE_WORDS = {"likelihood", "confidence", "score"}
_UNIT = (
    r"(?:[µμunmc]?m|microns?|micromet(?:er|re)s?|px|pixels?|rad|deg"
    r"|[µμunm]?s|secs?|seconds?|min|minutes?|h|hours?)"
)
_BRACKETED = r"[(\[（]\s*([^()\[\]]{1,20}?)\s*[)\]）]\s*$"
_SUFFIX = rf"(?<=\w)(?:[_ ]|\s*[/,]\s*)(?:in )?({_UNIT})$"


def unit_of(cell: str, alone: bool = False) -> str:
    """The unit that ends a header cell, or, if `alone`, that is all of it."""
    patterns = [_BRACKETED, _SUFFIX] + [f"^({_UNIT})$"] * alone
    return next((found[1] for p in patterns if (found := re.search(p, cell, re.I))), "")


@lru_cache(maxsize=4096)
def words(cell: str) -> tuple[str, ...]:
    """A header cell's words in lower case, without its unit."""
    bare = re.sub(_SUFFIX, "", re.sub(_BRACKETED, "", cell.strip()), flags=re.I)
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", bare)
    return tuple(re.findall(r"[^\W\d_º]+|\d+", spaced.casefold()))


def plain_name(cell: str) -> str:
    """A header cell without case, punctuation or unit."""
    return "".join(words(cell))


def rank(cell: str, role: str) -> int | None:
    """How far down the role's names a cell is; None if it is none of them."""
    name = plain_name(cell)
    return _ROLES[role].index(name) if name in _ROLES[role] else None


def role_of(cell: str) -> str | None:
    """The first role that a cell could name."""
    roles = (role for role in _ROLES if rank(cell, role) is not None)
    return next(roles, "axis" if axis_of(cell) else None)


def axis_of(cell: str) -> tuple[str, str] | None:
    """The point and the axis that a cell names: ("head", "x") for head_x, ("", "x") for POSITION_X.

    A confidence has the axis "p", and a velocity belongs to the point "v".
    """
    glued = _GLUED_AXIS.fullmatch(plain_name(cell))
    found = filter(None, glued.groups()) if glued else words(cell)
    telling = (word for word in found if not re.fullmatch(_POSITION, word))
    parts = ["v" if word in ("vel", "velocity") else word for word in telling]
    for place in (-1, 0) if parts else ():
        if parts[place] in {"x", "y", "z"} | _CONFIDENCE_WORDS:
            axis = parts.pop(place)
            return " ".join(parts), axis if len(axis) == 1 else "p"
    return None

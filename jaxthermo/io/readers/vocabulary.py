"""The names and units that people give to the columns of a plain table."""

import re
from functools import lru_cache

from jaxthermo.data.units import SECONDS

# For each role, its names without case, punctuation or unit, the most telling first.
_NAMES = {
    "track": "trackid trackn trackno tracknr tracknum tracknumber trackindex trackidx trackname "
    "trackingid trackerid trackletid track tracks tracklet tid particle particleid particlenumber "
    "trajectory trajectoryid trajectorynumber traj trajid pathid path cellid cell objectid "
    "instanceid beadid bead moleculeid molecule atomid run runid trial trialid trace sweep episode "
    "individual animal animalid fish fishid id subject subjectid label parent",
    "frame": "frame frames framenumber framenum frameno framenr frameindex frameidx frameid slicen "
    "sliceno slice timeindex timepoint imagenumber step steps timestep iteration sample",
    "time": "positiont time t times timestamp timestamps seconds sec elapsed elapsedtime datetime "
    "dateandtime timeofday",
    "date": "date",
    "state": "state states level stateid behavior behaviour label",
    "dwell": "dwelltime dwell dwells duration durations lifetime",
    "start": "eventst eventstart eventstarttime starttime start tstart onset",
    "end": "eventend eventendtime endtime end tend stop",
    "position": "position pos coordinate angle theta phi displacement extension",
    "longitude": "longitude lon lng long locationlong gpslongitude gpslon decimallongitude",
    "latitude": "latitude lat locationlat gpslatitude gpslat decimallatitude",
    "unit": "unit units",
    "index": "index unnamed0 nr no row",
    "dummy": "dummy isdummy interpolated isinterpolated extrapolated imputed gapfilled",
}
_ROLES = {role: names.split() for role, names in _NAMES.items()}
# What holds many tracks, and numbers them afresh.
_RECORDING = re.compile(
    "(metadata|source|original|image)?(file|movie|video|recording|cluster|cid|well|plate|dish|fov|"
    "field|fieldofview|site|scene|series|roi|experiment|exp|replicate|rep|repeat|dataset|session|"
    "source|group|run|trial|cell|embryo|animal|mouse|subject|specimen|sample|slide|chamber|batch|"
    "image|stack|acquisition|condition|treatment)(name|id|number|num|no|nr|index|idx|path)?"
)
# What counts the spots of each frame afresh, and so follows none of them.
_DETECTION = re.compile(
    "(number)?objectnumber|labelimageid|(spot|detection|blob|peak)(id|number|num|no|nr|index|idx)?"
)
# What has an x and a y, but is no point.
_ABOUT_A_POINT = re.compile(
    r"\b(v|delta|err|error|sigma|std|sd|var|variance|uncertainty|precision|width|size|speed)\b"
)
_POSITION = "position|pos|centroid|center|centre|location|coord|coordinate"
_GLUED_AXIS = re.compile(rf"({_POSITION}|c|v|vel|velocity)?([xyz])(?:m|c|{_POSITION})?")
_CONFIDENCE_WORDS = {"likelihood", "confidence", "score"}
_PIXELS = "px|pix|pixels?"
_UNIT = rf"(?:[µμunmc]?m|microns?|micromet(?:er|re)s?|{_PIXELS}|rad|deg|{'|'.join(SECONDS)})"
_BRACKETED = r"[(\[（]\s*([^()\[\]]{1,20}?)\s*[)\]）]\s*$"
_SUFFIX = rf"(?<=\w)(?:[_ ]|\s*[/,]\s*)(?:in )?({_UNIT})$"
# Alone, the short units h, min and s mean other things as often.
_ONLY_TIME = r"^(?:time|elapsed)?((?:milli|micro)?seconds|minutes|hours|m?sec|[mµμ]s)$"
_LONGEST_NAME = 200


@lru_cache(maxsize=4096)
def unit_of(cell: str, alone: bool = False) -> str:
    """The unit that ends a header cell, or, if `alone`, that is all of it."""
    patterns = [_BRACKETED, _SUFFIX, _ONLY_TIME] + [f"^({_UNIT})$"] * alone
    ending = cell[-_LONGEST_NAME:]
    return next((found[1] for p in patterns if (found := re.search(p, ending, re.I))), "")


def calibration(unit: str) -> int:
    """1 for a physical unit, −1 for a count of pixels or frames, and 0 for no unit."""
    counted = re.fullmatch(f"{_PIXELS}|frames?|lines?|steps?|samples?|index", unit, re.I)
    return -1 if counted else int(unit not in ("", "-"))


@lru_cache(maxsize=4096)
def words(cell: str) -> tuple[str, ...]:
    """A header cell's words in lower case, without its unit."""
    bare = re.sub(_SUFFIX, "", re.sub(_BRACKETED, "", cell.strip()[:_LONGEST_NAME]), flags=re.I)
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


def names_recording(cell: str) -> bool:
    """Whether a cell names a movie, a well or the like."""
    return bool(_RECORDING.fullmatch(plain_name(cell)))


def names_detection(cell: str) -> bool:
    """Whether a cell names a spot's number within its frame."""
    return bool(_DETECTION.fullmatch(plain_name(cell)))


def is_place(point: str) -> bool:
    """Whether a point, as `axis_of` names it, is a position, and not its error or its velocity."""
    return not _ABOUT_A_POINT.search(point)


def axis_of(cell: str) -> tuple[str, str] | None:
    """The point and the axis that a cell names: ("head", "x") for head_x, ("", "x") for POSITION_X.

    A confidence has the axis "p", and a velocity belongs to the point "v".
    """
    glued = _GLUED_AXIS.fullmatch(plain_name(cell))
    found = (word for word in glued.groups() if word not in (None, "c")) if glued else words(cell)
    telling = (word for word in found if not re.fullmatch(_POSITION, word))
    parts = ["v" if word in ("vel", "velocity") else word for word in telling]
    for place in (-1, 0) if parts else ():
        if parts[place] in {"x", "y", "z"} | _CONFIDENCE_WORDS:
            axis = parts.pop(place)
            return " ".join(parts), axis if len(axis) == 1 else "p"
    return None

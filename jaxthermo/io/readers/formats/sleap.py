"""SLEAP's analysis files, its tables of instances and its projects."""

import json
import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.formats.poses import pose_table
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import USUAL_LIKELIHOOD, Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.variables import loaded

if TYPE_CHECKING:
    import h5py

_OURS = ("track", "frame", "node", "xy")


def read_analysis(file: "h5py.File", request: Request) -> Table | None:
    """One array of all poses. Newer files name its axes; older ones have MATLAB's order."""
    if not ("tracks" in file and "node_names" in file) or request.variable not in (None, "tracks"):
        return None

    def arranged(name: str, usual: list[str]) -> np.ndarray:
        order = json.loads(file[name].attrs.get("dims", "null")) or usual
        return loaded(file[name]).transpose([order.index(axis) for axis in _OURS[: len(order)]])

    points = arranged("tracks", ["track", "xy", "node", "frame"])
    count, frames, parts, _ = points.shape
    names = cells.trimmed(loaded(file["track_names"])) if "track_names" in file else []
    # Most tracks are short, and NaN for the rest of the video.
    tracks, seen = np.nonzero(np.isfinite(points).any(axis=(2, 3)))
    scores = (
        arranged("point_scores", ["track", "node", "frame"]) if "point_scores" in file else None
    )
    nodes = cells.trimmed(loaded(file["node_names"]))
    if len(nodes) != parts or len(names) not in (0, count) or frames == 0:
        raise InputError("The poses do not match the names of their nodes and tracks.")
    return pose_table(
        "SLEAP's analysis file",
        (tracks, names or [str(index) for index in range(count)]),
        seen,
        nodes,
        points[tracks, seen],
        _counted(None if scores is None else scores[tracks, seen], request),
        request,
    )


def read_table(table: Table, request: Request) -> Table | None:
    """A row for each instance, with node.x, node.y and node.score for each node."""
    names = [re.sub(r"(?i)^(track|frame.idx)$|[. _](x|y|score)$", _usual, n) for n in table.names]
    nodes = [name[:-2] for name in names if name.endswith(".x") and f"{name[:-2]}.y" in names]
    if request.named or request.wide or not nodes or "frame_idx" not in names:
        return None
    if "inst1.track" in names:
        raise InputError(
            "In this export of SLEAP's an animal may change columns from frame to frame; give the "
            "analysis file, or the CSV with a row for each instance."
        )
    if "track" not in names:
        return None

    def numbers(name: str) -> np.ndarray:
        absent = np.full(len(table.body), np.nan)
        return table.numbers(names.index(name)) if name in names else absent

    codes, ids = table.labels(names.index("track"))
    codes, ids = (codes, ids) if ids else (0 * codes, ["0"])
    points = np.stack([np.c_[numbers(f"{node}.x"), numbers(f"{node}.y")] for node in nodes], 1)
    scores = np.column_stack([numbers(f"{node}.score") for node in nodes])
    # A person's correction has no score, and replaces the prediction.
    rows = pd.DataFrame({"track": codes, "frame": numbers("frame_idx")})
    labelled = pd.Series(np.isnan(scores).all(axis=1))
    kept = (
        labelled | ~labelled.groupby([rows["track"], rows["frame"]], dropna=False).transform("any")
    ).to_numpy()
    frames = rows["frame"].to_numpy()[kept]
    found = (codes[kept], ids), frames, nodes, points[kept]
    return pose_table("SLEAP's table", *found, _counted(scores[kept], request), request)


def read_project(file: "h5py.File", request: Request) -> Table | None:
    """Frames own instances, which own points. A person's correction replaces the prediction."""
    if not all(name in file for name in ("frames", "instances", "pred_points", "metadata")):
        return None
    about = json.loads(file["metadata"].attrs["json"])
    frames, instances = loaded(file["frames"]), loaded(file["instances"])
    if not len(instances) or len(np.unique(instances["skeleton"])) > 1:
        raise InputError("The project must hold poses, all of one skeleton.")
    skeleton = about["skeletons"][instances["skeleton"][0]]
    nodes = [about["nodes"][n["id"]]["name"] for n in skeleton.get("nx_graph", skeleton)["nodes"]]
    names = [json.loads(text)[1] for text in loaded(file["tracks_json"])]
    counts = (frames["instance_id_end"] - frames["instance_id_start"]).astype(int)
    if counts.min(initial=0) < 0 or counts.sum(dtype=float) != len(instances):
        raise InputError("The project's frames do not match its poses; it is damaged.")
    require_memory(counts.sum() * (100 + 24 * len(nodes)))
    owners = np.repeat(
        np.argsort(frames["instance_id_start"]), counts[np.argsort(frames["instance_id_start"])]
    )
    rows = pd.DataFrame({"video": frames["video"][owners], "frame": frames["frame_idx"][owners]})
    rows["track"] = instances["track"] if (tracked := (instances["track"] >= 0).any()) else 0
    rows["predicted"] = instances["instance_type"] == 1
    if not tracked and rows.duplicated().any():
        raise InputError("Frames hold several animals, but no tracks; run SLEAP's tracking first.")
    loose = int((rows["track"] < 0).sum())
    rows = rows[rows["track"] >= 0].sort_values("predicted", kind="stable")
    rows = rows.drop_duplicates(["video", "track", "frame"]).sort_index()
    points, scores = _points(file, instances[rows.index], len(nodes))
    codes, pairs = pd.factorize(pd.MultiIndex.from_frame(rows[["video", "track"]]), sort=True)
    several = rows["video"].nunique() > 1
    ids = [f"{video}:" * several + (names[track] if tracked else "0") for video, track in pairs]
    numbers = rows["frame"].to_numpy(float)
    table = pose_table(
        "SLEAP's project", (codes, ids), numbers, nodes, points, _counted(scores, request), request
    )
    table.notes += [f"Left out {loose:,} poses that belong to no track."] * bool(loose)
    return table


def _usual(found: re.Match[str]) -> str:
    """As SLEAP spells it, in a table that was saved again."""
    return f".{found[2].lower()}" if found[2] else re.sub(r"\W", "_", found[1].lower())


def _counted(scores: np.ndarray | None, request: Request) -> np.ndarray | None:
    """A score is the height of a peak and no likelihood, and SLEAP has dropped the low ones."""
    return None if request.min_likelihood is USUAL_LIKELIHOOD else scores


def _points(file: "h5py.File", instances: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    points, scores = np.empty((len(instances), nodes, 2)), np.ones((len(instances), nodes))
    for kind, name in enumerate(("points", "pred_points")):
        own = instances["instance_type"] == kind
        if own.any():
            firsts = instances["point_id_start"][own].astype(int)
            found = loaded(file[name])[firsts[:, None] + np.arange(nodes)]
            both = np.stack([found["x"], found["y"]], axis=-1)
            points[own] = np.where(found["visible"][..., None], both, np.nan)
            scores[own] = found["score"] if kind else 1
    # Before version 1.1 a pixel's corner, and not its centre, had whole coordinates.
    return points - 0.5 * (file["metadata"].attrs.get("format_id", 1.1) < 1.1), scores

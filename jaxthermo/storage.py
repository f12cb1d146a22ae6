"""Save and load fits: one `.npz` archive of plain arrays and a JSON tree, with no pickle.

The tree spells out the fields of the classes below, so renaming or adding one changes the format:
raise `FORMAT_VERSION`, and upgrade older trees in `load` before they are decoded.
"""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxthermo import __version__
from jaxthermo._errors import InputError
from jaxthermo._files import staged
from jaxthermo.data.chart import Chart
from jaxthermo.inference.dynamics import Laws
from jaxthermo.inference.jumps.paths import Ledger
from jaxthermo.inference.jumps.tally import Graph
from jaxthermo.inference.results import Estimate, Fit
from jaxthermo.jump import JumpFit
from jaxthermo.models.embedding import Embedding
from jaxthermo.models.features import Features
from jaxthermo.models.perceptron import Perceptron
from jaxthermo.overdamped import OverdampedFit
from jaxthermo.solvers import fields
from jaxthermo.solvers.network_field import NetworkField
from jaxthermo.underdamped import UnderdampedFit

FORMAT_VERSION = 1

_KINDS: dict[str, Any] = {
    "overdamped": OverdampedFit,
    "underdamped": UnderdampedFit,
    "jump": JumpFit,
    "estimate": Estimate,
    "chart": Chart,
    "laws": Laws,
    "ledger": Ledger,
    "graph": Graph,
    "embedding": Embedding,
    "features": Features,
    "perceptron": Perceptron,
    "linear_field": fields.LinearField,
    "coloured_field": fields.ColouredField,
    "network_field": NetworkField,
    "constant_diffusion": fields.ConstantDiffusion,
    "local_diffusion": fields.LocalDiffusion,
}
_TAGS = {kind: tag for tag, kind in _KINDS.items()}


def save(fit: Fit, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit to one file, which every later release can load.

    Raises:
        InputError: If the file exists and `overwrite` is off, or the fit holds your own code.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"save takes a fit and then a path, not {type(fit).__name__}.")
    arrays: dict[str, Any] = {}
    tree = {
        "format_version": FORMAT_VERSION,
        "jaxthermo": __version__,
        "fit": _encoded(fit, arrays),
    }
    arrays["tree"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
    target = Path(path)
    with (
        staged(target.parent, [target.name], overwrite) as scratch,
        (scratch / target.name).open("wb") as file,
    ):
        np.savez_compressed(file, **arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """The fit that `save` wrote, or the one in a folder of results."""
    source = Path(path) / "fit.npz" if Path(path).is_dir() else Path(path)
    if not source.is_file():
        raise InputError(f"There is no file {source}.")
    try:
        with source.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            tree = json.loads(archive["tree"].tobytes())
            if tree["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{source} has format {tree['format_version']}, newer than this release's "
                    f"{FORMAT_VERSION}; upgrade jaxthermo."
                )
            return _decoded(tree["fit"], archive)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is truncated, damaged or not a saved fit ({type(error).__name__}); "
            "copy it again, or repeat the fit."
        ) from error


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if type(value) in _TAGS:
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        # Flax gives every module a parent and a name.
        parts = {
            n: _encoded(getattr(value, n), arrays) for n in names if n not in ("parent", "name")
        }
        return {"kind": _TAGS[type(value)], "fields": parts}
    if isinstance(value, Mapping):
        return {"items": [[key, _encoded(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return [_encoded(item, arrays) for item in value]
    raise InputError(
        "This fit holds your own features or network, and code cannot be saved without pickle; "
        "use a built-in model, or save the numbers that you need."
    )


def _decoded(node: Any, archive: Any) -> Any:
    if isinstance(node, list):
        return tuple(_decoded(item, archive) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return archive[node["array"]]
    if "items" in node:
        return {key: _decoded(item, archive) for key, item in node["items"]}
    return _KINDS[node["kind"]](**{n: _decoded(v, archive) for n, v in node["fields"].items()})

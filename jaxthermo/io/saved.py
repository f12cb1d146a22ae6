"""Save and load fits: one `.npz` archive of plain arrays and a JSON tree, with no pickle."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo._files import staged
from jaxthermo.io.schema import FORMAT_VERSION, RECORDS, UPGRADES
from jaxthermo.models.linear import Custom
from jaxthermo.models.network import MLP
from jaxthermo.options import Model
from jaxthermo.results.base import Fit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.solvers.fields import evaluate

_TAGS = {record.kind: tag for tag, record in RECORDS.items()}
# The user's own code cannot be stored. This array marks its absence, and recognises it again.
_WITNESS = "witness"
_WITNESS_TOLERANCE = 3e-3


def save(fit: Fit, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit to one file, which every later release can load.

    Your own features or network are left out, since code would take pickle; give them to `load`.

    >>> jt.save(jt.jump.fit(jt.Counts.from_matrix([[0, 900], [900, 0]], 60.0)), "fit.npz")
    >>> jt.load("fit.npz").points
    1800
    """
    if not isinstance(fit, Fit):
        raise InputError(f"save takes a fit and then a path, not {type(fit).__name__}.")
    arrays: dict[str, Any] = {}
    tree = {"format_version": FORMAT_VERSION, "jaxthermo": fit.version}
    tree["fit"] = _encoded(fit, arrays)
    if _WITNESS in arrays and isinstance(fit, LangevinFit):
        arrays[_WITNESS] = _witness(fit)
    arrays["tree"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
    target = Path(path)
    with (
        staged(target.parent, [target.name], overwrite) as scratch,
        (scratch / target.name).open("wb") as file,
    ):
        np.savez_compressed(file, **arrays)


def load(
    path: str | os.PathLike[str], *, model: Model | None = None, diffusion: Model | None = None
) -> Any:
    """The fit that `save` wrote, or the one in a folder of results.

    If it was made with your own features or network, give that `model` or `diffusion` again.

    >>> jt.save(jt.jump.fit(jt.Counts.from_matrix([[0, 900], [900, 0]], 60.0)), "fit.npz")
    >>> jt.load(".").states
    ('0', '1')
    """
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
            arrays = dict(archive)
            for version in range(tree["format_version"], FORMAT_VERSION):
                UPGRADES[version](tree["fit"], arrays)
            fit = _decoded(tree["fit"], arrays, model, diffusion or model)
            if _WITNESS in archive:
                _require_same_code(fit, archive[_WITNESS])
            return replace(fit, version=tree["jaxthermo"])
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is truncated, damaged or not a saved fit ({type(error).__name__}); "
            "copy it again, or repeat the fit."
        ) from error


def _encoded(value: object, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        # The replicas of a field serve both its errors and the fitted tracks.
        name = next((name for name, own in arrays.items() if own is value), f"array_{len(arrays)}")
        arrays[name] = value
        return {"array": name}
    if tag := _TAGS.get(type(value)):
        names = RECORDS[tag].attributes().items()
        return {"kind": tag, "fields": {k: _encoded(getattr(value, n), arrays) for k, n in names}}
    if isinstance(value, Mapping):
        return {"items": [[key, _encoded(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return [_encoded(item, arrays) for item in value]
    if not callable(value):
        raise InputError(f"This fit holds a {type(value).__name__}, which cannot be saved.")
    arrays[_WITNESS] = None
    return None


def _decoded(node: Any, archive: Mapping, model: object, diffusion: object) -> Any:
    if isinstance(node, list):
        return tuple(_decoded(item, archive, model, diffusion) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return archive[node["array"]]
    if "items" in node:
        return {key: _decoded(item, archive, model, diffusion) for key, item in node["items"]}
    record, stored = RECORDS[node["kind"]], node["fields"]
    parts = {
        name: _decoded(stored[key], archive, diffusion if key == "diffusion" else model, diffusion)
        for key, name in record.attributes().items()
    }
    model = model[0] if isinstance(model, list | tuple) else model
    if "function" in parts and isinstance(model, Custom):
        parts["function"] = model.function
    elif parts.get("module", True) is None and isinstance(model, MLP) and model.module:
        parts["module"] = model.module(len(parts["output"]))
    elif "function" in parts or parts.get("module", True) is None:
        wanted = "Custom(function)" if "function" in parts else "MLP(module=...)"
        raise InputError(
            f"This fit was made with your own {wanted}, and code is not saved; give load the same "
            "model= or diffusion= as the fit had."
        )
    return record.kind(**parts)


def _witness(fit: LangevinFit) -> Float[np.ndarray, "points outputs"]:
    """Every field at some typical states."""
    points, learned = fit._preview[:64], fit._learned
    fields = [learned.diffusion, *(learned.named[name] for name in sorted(learned.named))]
    return np.hstack([evaluate(field, points[:, :-1], points[:, -1]) for field in fields])


def _require_same_code(fit: LangevinFit, stored: Float[np.ndarray, "points outputs"]) -> None:
    text = "This is not the model that the fit was made with, since its fields come out otherwise."
    try:
        change = np.abs(_witness(fit) - stored).max(axis=0)
    except Exception as error:
        raise InputError(text) from error
    if not (change <= _WITNESS_TOLERANCE * np.abs(stored).max(axis=0)).all():
        raise InputError(text)

"""The package's shape: its layers and its public interface."""

import ast
import dataclasses
import inspect
from pathlib import Path

import typer

import jaxthermo as jt
from jaxthermo.cli import _app

ROOT = Path(__file__).parents[1]
ESTIMATORS = {"overdamped", "underdamped", "jump"}
MAY_IMPORT = {
    "data": set(),
    "io": {"data"},
    "currents": {"data"},
    "models": {"data"},
    "systems": {"data"},
    "solvers": {"data", "currents", "models"},
    "inference": {"data", "currents", "models", "solvers"},
    **{name: {"data", "currents", "models", "inference"} for name in ESTIMATORS},
    "storage": {"data", "models", "solvers", "inference", *ESTIMATORS},
    "report": {"inference", "storage", *ESTIMATORS},
    "cli": set(),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "jaxthermo").rglob("*.py"):
        layer = path.relative_to(ROOT / "jaxthermo").parts[0].removesuffix(".py")
        for name in imports(path) if not layer.startswith("_") else ():
            package, _, rest = name.partition(".")
            if package == "jaxthermo" and rest and not rest.startswith("_"):
                assert rest.split(".")[0] in {layer, *MAY_IMPORT[layer]}, f"{path}: {name}"
            assert not (layer == "data" and package == "jax"), path
            if layer == "solvers":
                assert not any(f"currents.{kind}" in name for kind in ESTIMATORS), path


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield name + signature(value)
    elif issubclass(value, Exception):
        yield f"{name}: {value.__base__.__name__}"
    else:
        # Fits are made by the front doors, so only what they hold is public.
        yield name if issubclass(value, jt.Fit) else name + signature(value)
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in sorted({*dir(value), *fields} - {*dir(tuple)}):
            method = getattr(value, member, None)
            if not member.startswith("_"):
                yield f"{name}.{member}" + (signature(method) if inspect.isroutine(method) else "")


def interface():
    yield from describe("jt", jt)
    for name, command in typer.main.get_command(_app).commands.items():
        for parameter in command.params:
            yield from (
                f"jaxthermo {name} {flag}" for flag in parameter.opts + parameter.secondary_opts
            )


def test_the_public_interface_is_the_pinned_one():
    assert list(interface()) == (ROOT / "tests/public_interface.txt").read_text().splitlines()


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = [value for name in jt.__all__ if inspect.ismodule(value := getattr(jt, name))]
    assert not [
        name for module in (jt, *modules) for name in module.__all__ if f"`{name}`" not in page
    ]
    flags = [line.split()[-1] for line in interface() if " --" in line and "--no-" not in line]
    assert not [flag for flag in flags if flag not in page]

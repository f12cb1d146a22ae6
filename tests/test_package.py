"""The package's shape: its layers and its public interface."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import typer

import jaxthermo as jt
from jaxthermo import checks
from jaxthermo.cli import _app

ROOT = Path(__file__).parents[1]
DOORS = {"overdamped", "underdamped", "jump"}
# Each layer may import from those before it, and from nothing beside it.
LAYERS = [
    {"data"},
    {"io.readers", "cleaning", "currents", "models", "systems"},
    {"solvers", "options"},
    {"dynamics", "statespace", "protocols"},
    {"records", "density"},
    {"regression", "reduction"},
    {"misfits"},
    {"diagnosis"},
    {"estimators"},
    {"checks", "ledger"},
    {"pipeline", "interactions", "media"},
    {"results"},
    {*DOORS, "particles"},
    {"movies"},
    {"io", "conditions"},
    {"report"},
    {"cli"},
]
HEIGHTS = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer_of(module):
    return next((name for name in HEIGHTS if f"{module}.".startswith(f"jaxthermo.{name}.")), None)


def test_imports_point_one_way():
    for path in (ROOT / "jaxthermo").rglob("*.py"):
        own = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert own or path.name.startswith("_"), path
        for name in imports(path) if own else ():
            other = layer_of(name)
            assert other in (None, own) or HEIGHTS[other] < HEIGHTS[own], f"{path}: {name}"
            # A finished fit borrows a simulator for its twin; no estimator may.
            assert own in ("systems", "results") or other != "systems", path
            assert own not in ("data", "cleaning", "io.readers") or name.split(".")[0] != "jax", (
                path
            )
            if own in ("solvers", "statespace", "pipeline"):
                assert not any(f"currents.{kind}" in name for kind in DOORS), path


def public_objects():
    for name in jt.__all__:
        value = getattr(jt, name)
        yield from (
            (getattr(value, n) for n in value.__all__) if inspect.ismodule(value) else [value]
        )


def test_every_public_function_has_an_example():
    for value in public_objects():
        if inspect.isclass(value):
            own = vars(value).items()
            methods = [n for n, v in own if inspect.isroutine(v) and not n.startswith("_")]
            examples = "".join(re.findall(">>> (.*)", value.__doc__))
            assert not [name for name in methods if f".{name}(" not in examples], value
        else:
            assert ">>> " in value.__doc__, value


def test_every_warning_has_its_own_code_and_a_row_in_the_manual():
    codes = [check.code for check in {*checks.UNDERDAMPED, *checks.JUMP} if check.code]
    listed = re.findall(r"^\| `([a-z-]+)` ", (ROOT / "docs/errors.md").read_text("utf-8"), re.M)
    assert sorted(codes) == sorted(listed)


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
        made = issubclass(value, (jt.Fit, jt.overdamped.Memory, jt.jump.HiddenStates))
        yield name if made else name + signature(value)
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


@pytest.mark.parametrize(("most", "cleared"), [(10**9, []), (20_001, [True])])
def test_a_fit_drops_compiled_code_before_its_mappings_run_out(
    most, cleared, tmp_path, monkeypatch
):
    calls = []
    for name, text in (("_MAPPINGS", "a\nb\n"), ("_MOST_MAPPINGS", f"{most}\n")):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(f"jaxthermo._runtime.{name}", tmp_path / name)
    monkeypatch.setattr("jax.clear_caches", lambda: calls.append(True))
    jt.jump.fit(jt.Counts.from_matrix([[0, 900], [900, 0]], 1800.0))
    assert calls == cleared

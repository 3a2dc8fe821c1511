"""Imports run one way, and heavy libraries load only where they are needed."""

import ast
from pathlib import Path

import pytest
from support.processes import PYTHON, succeed

import panelcube as pc

ROOT = Path(__file__).parents[2]
ORCHESTRATION = {"prefect", "distributed"}
ALLOWED = {
    "panelcube": {"panelcube", "flows", "tasks", "storage", "estimators"},
    "flows": {"flows", "tasks", "storage", "estimators"},
    "tasks": {"tasks", "estimators"},
    "storage": {"storage", "estimators"},
    "estimators": {"estimators"},
}
FORBIDDEN = {
    "panelcube": ORCHESTRATION,
    "flows": set(),
    "tasks": ORCHESTRATION | {"xarray", "zarr"},
    "storage": ORCHESTRATION,
    "estimators": ORCHESTRATION | {"dask", "xarray", "zarr"},
}


def imports(path):
    """The project's layers, and the outside packages, that a module imports."""
    inside = list(path.relative_to(ROOT).parent.parts)
    package = inside if inside[0] == "panelcube" else ["panelcube", *inside]
    layers, outside = set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            outside |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            outside.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            target = package[: len(package) - node.level + 1]
            target += (node.module or node.names[0].name).split(".")
            layers.add(target[1] if target[1] in ALLOWED else "panelcube")
    return layers, outside


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_run_one_way(layer):
    modules = list((ROOT / layer).rglob("*.py"))
    assert modules
    for path in modules:
        layers, outside = imports(path)
        assert layers <= ALLOWED[layer], path
        assert not outside & {"panelcube", *FORBIDDEN[layer]}, path


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import panelcube.cli", {"numpy", "pandas", "numba", "pydantic", *ORCHESTRATION}),
        ("import panelcube as pc; pc.fit('dannon ~ price', 'yogurt')", FORBIDDEN["estimators"]),
        ("import panelcube.flows.worker", {"prefect", "xarray", "zarr"}),
    ],
)
def test_nothing_heavy_loads_without_need(code, unwanted, tmp_path):
    done = succeed([*PYTHON, "-c", f"{code}; import sys; print(*sys.modules)"], cwd=tmp_path)
    assert not unwanted & set(done.stdout.split())


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(pc, name).__doc__ for name in pc.__all__)
    assert not hasattr(pc, "absent")

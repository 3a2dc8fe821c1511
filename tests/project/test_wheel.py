"""The wheel holds everything, and works from another folder."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import pytest
from support.processes import PYTHON, succeed

ROOT = Path(__file__).parents[2]
FOLDERS = ("panelcube", "estimators", "flows", "storage", "tasks")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, which is thereby checked too."""
    source = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    succeed([*PYTHON, "-m", "build", "--no-isolation"], cwd=source)
    return next(source.glob("dist/*.whl"))


def test_the_wheel_holds_every_module_and_data_file_under_one_name(wheel):
    expected = {
        f"panelcube/{path.relative_to(ROOT).as_posix().removeprefix('panelcube/')}"
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def test_the_wheel_works_beside_a_users_own_flows_and_tasks(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    for name in FOLDERS[1:]:
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    code = (
        "import json, sys, panelcube as pc; pc.run;"
        "nobs = pc.fit('dannon ~ price', 'yogurt', 'lpm').nobs;"
        "files = [m.__file__ for n, m in sys.modules.items() if n.startswith('panelcube')];"
        "print(json.dumps([nobs, files]))"
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    nobs, files = json.loads(succeed([PYTHON[0], "-c", code], cwd=tmp_path, env=environment).stdout)
    assert nobs == 1788
    assert all(Path(file).is_relative_to(tmp_path / "site") for file in files)

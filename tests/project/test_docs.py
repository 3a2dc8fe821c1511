"""The docs agree with the code, and their examples run."""

import re
import tomllib
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
from support.studies import SMALL, run_here

import panelcube as pc
from panelcube.estimators.method import Method
from panelcube.estimators.options import option_names
from panelcube.estimators.registry import METHODS
from panelcube.flows.schedules.entries import read_entries

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HERE = "--workers 0 --direct"
MODULE = re.compile(r"# (\w+\.py)\n")  # a block that an example study imports


def blocks(language):
    return [
        pytest.param(code, id=page.name)
        for page in PAGES
        if page.name != "replication.md"  # test_bundled.py runs its snippets on their studies
        for code in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


def methods_table():
    rows = []
    for name, method in METHODS.items():
        families = get_args(get_type_hints(method).get("family"))
        own = [key for key in option_names(method) if key not in (*option_names(Method), "family")]
        lists = [
            ", ".join(f"`{item}`" for item in items) for items in (families, method.needs, own)
        ]
        rows.append(f"| {' | '.join([f'`{name}`', method.title, *lists])} |")
    return "\n".join(rows)


def test_the_table_of_methods_is_the_registrys():
    assert methods_table() in (ROOT / "docs" / "methods.md").read_text("utf-8"), methods_table()


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tmp_path, monkeypatch, capsys):
    run = pc.run
    quick = {"reps": 5, "workers": 0, "direct": True}
    monkeypatch.setattr(pc, "run", lambda *given, **options: run(*given, **options | quick))
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out or MODULE.match(code)


@pytest.mark.filterwarnings("ignore:.* hit the cap of 2 replications")
@pytest.mark.parametrize("text", blocks("toml"))
def test_example_studies_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks("python"):
        if module := MODULE.match(block.values[0]):
            Path(module[1]).write_text(block.values[0], "utf-8")
    content = tomllib.loads(text)
    if "studies" in content:
        Path("schedules.toml").write_text(text)
        assert all(entry.plan() for entry in read_entries("schedules.toml").values())
    else:  # a whole study, or tables to add to one
        study = content if "source" in content else tomllib.loads(SMALL) | content
        assert (run_here(study, tmp_path / "cube", reps=2).status == 1).all()


@pytest.mark.parametrize("script", [b for b in blocks("sh") if "panelcube " in b.values[0]])
def test_shell_examples_run(script, cli):
    """With few replications, in this process, and with a store in memory for S3."""
    for line in re.findall(r"^panelcube (.*?)(?: +#.*)?$", script, re.MULTILINE):
        line = line.replace("s3://", "memory://").replace("benchmarks/", f"{ROOT}/benchmarks/")
        if "quickstart.zarr" in line.split() and not Path("quickstart.zarr").exists():
            assert cli(f"run quickstart --reps 20 {HERE}").code == 0
        if line.startswith(("run", "resample")):
            few = f"--reps {1 if line.startswith('run') else 50}" * ("--scheme" not in line)
            line = f"{line} {few} {HERE}"
        done = cli(line)
        assert done.code == 0, f"{line}: {done.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        text = (page.parent / target if target else page).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]

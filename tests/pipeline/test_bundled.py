"""Every bundled study runs, cut down, and the replication guide's snippets work on its cube."""

import tomllib

import numpy as np
import pytest
from support.studies import GUIDE, SNIPPETS, run_here

import panelcube as pc
from panelcube.flows.studies import STUDIES

DATA = {"boat-race": "boat_race", "volatility": "pound_dollar"}
DATA |= {name: "salamander" for name in STUDIES if name.startswith("salamander")}
MOST = {"draws": 200, "candidates": 1000}
SMALLER = {
    "credit-portfolio": {"firms": 6000, "regions": 30, "sectors": 7},
    "probit-intercept": {"clusters": 200},
    "probit-nested-wide": {"clusters": 10},
    "probit-slopes": {"clusters": 40},
    "sector-probit": {"regions": 40},
    "sector-network-large": {"regions": 10, "firms": 120},
}
# Otherwise the first value of each axis.
CELLS = {
    "dynamic-logit": {"periods": [6]},
    "state-dependence": {"periods": [6]},
    "probit-nested": {"sigma3": [1.936]},
    "endogenous-dummy": {"rho": [0.0, 0.5]},
    "sector-network-large": {"sectors": [12]},
}


def cut_down(name):
    study = tomllib.loads(STUDIES[name].read_text("utf-8"))
    study["grid"] = {axis: values[:1] for axis, values in study.get("grid", {}).items()}
    study["grid"] |= CELLS.get(name, {})
    study["source"] |= SMALLER.get(name, {})
    for options in study["estimators"].values():
        options |= {key: min(options[key], most) for key, most in MOST.items() if key in options}
        if options["method"] == "mcem":
            options["draws"] = 100
    return study


@pytest.mark.filterwarnings("ignore::panelcube.DataWarning")  # the draws and the rows are few
@pytest.mark.parametrize("name", STUDIES)
def test_a_bundled_study_runs(name, dataset, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study, data = cut_down(name), f"{DATA[name]}.csv" if name in DATA else None
    if data:
        dataset(DATA[name]).to_csv(data, index=False)
    cube = run_here(study, f"{name}.zarr", reps=2, data=data).compute()
    assert cube.status.isin([1, 2]).all(), np.unique(cube.message)
    for variable, labels in {"estimate": "parameter", "statistics": "statistic"}.items():
        if variable in cube:
            others = [dim for dim in cube[variable].dims if dim != labels]
            assert cube[variable].notnull().any(others).all()
    if "published" in study:
        assert np.isfinite(pc.compare_published(cube)["ours"]).all()
        assert "parameter" not in cube.attrs["published"].partition('"left_out"')[2]
    for code in SNIPPETS:
        if f'"{name}.zarr"' in code:
            exec(code, {})
            assert capsys.readouterr().out or list(tmp_path.glob("*.png"))


def test_the_guide_covers_every_study_and_each_snippet_is_run():
    assert not [name for name in STUDIES if f"`{name}`" not in GUIDE and name != "quickstart"]
    read = [*(f'"{name}.zarr"' for name in STUDIES), '"salamander.csv"']  # the last in test_brinch
    assert all(any(name in code for name in read) for code in SNIPPETS)


@pytest.mark.parametrize("name", DATA)
def test_a_study_without_its_data_says_where_they_are(name, tmp_path):
    with pytest.raises(pc.InputError, match=r"(?s)--data.*R package \w+, with the columns"):
        run_here(name, tmp_path / "cube")

"""Study files are validated before any work."""

import pytest
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc

RESAMPLING = """
replications = 5
[source]
data = "yogurt"
resample = "bootstrap"
formula = "dannon ~ price"
unit = "id"
[estimators.cml]
method = "cml"
"""


@pytest.mark.parametrize(
    ("study", "old", "new", "message"),
    [
        (SMALL, "[grid]", "[grid", r"not valid TOML.*line 7"),
        (SMALL, '"cml"', "\u201ccml\u201d", "holds a left double quotation mark; retype it"),
        (SMALL, "replications", "replicatons", "Unknown key 'replicatons'.*mean 'replications'"),
        (SMALL, "replications = 12", "", "how many 'replications'"),
        (SMALL, "= 12\n", "= 0\n", "'replications' should be greater than or equal to 1"),
        (SMALL, "= 12\n", "= 1.5\n", "'replications' should be a valid integer"),
        (SMALL, "seed = 7", "seed = -1", "'seed' should be greater"),
        (SMALL, '[source]\ndesign = "dynamic-logit"\nunits = 120', "", r"no \[source\] table"),
        (SMALL, "dynamic-logit", "dynamic_logit", "Unknown design.*mean 'dynamic-logit'"),
        (SMALL, "design =", "desing =", "Unknown key 'desing'.*mean 'design'"),
        (SMALL, "units = 120", "unit = 120", "Unknown argument 'unit'.*mean 'units'"),
        (SMALL, "units = 120", "units = 0", "'units'.*at least 1"),
        (SMALL, "units = 120", "units = true", "'units'.*should be a number"),
        (SMALL, "units = 120", "units = 1_000_000_000", "limit of 100,000,000 rows"),
        (SMALL, "units = 120", "periods = 4", r"both in \[source\] and in \[grid\]"),
        (SMALL, "units = 120", 'data = "yogurt"', "not both"),
        (SMALL, "gamma =", "gama =", "Unknown grid axis 'gama'.*mean 'gamma'"),
        (SMALL, "[3, 5]", "3", "'grid.periods' should be a valid list"),
        (SMALL, "[3, 5]", "[]", "'grid.periods' is empty"),
        (SMALL, "[3, 5]", "[3, 3.0]", "repeats a value"),
        (SMALL, "[3, 5]", "[3, 4.5]", "'periods'.*valid integer"),
        (SMALL, "[0, 1]", "[0, nan]", "'gamma'.*finite"),
        (SMALL, "[0, 1]", "[[0, 1]]", "must hold numbers"),
        (SMALL, 'method = "cml"', "", "Estimator 'static': There is no 'method'"),
        (SMALL, '"cml"', '"clm"', "Estimator 'static': Unknown method 'clm'"),
        (SMALL, '"cml"', '"cml"\nnodes = 7', "Estimator 'static': Unknown option 'nodes'"),
        (SMALL, '"cml"', '"qe"', r"Estimator 'static':.*Add lag\(y\)"),
        (SMALL, "y ~ x", "y ~ w", "Estimator 'static': Unknown column 'w'"),
        (SMALL, "y ~ x", "x ~ y", "Estimator 'static': The outcome 'x' must be 0 or 1"),
        (RESAMPLING, "yogurt", "absent.csv", "no data file"),
        (RESAMPLING, '"bootstrap"', '"boot"', "Unknown resampling scheme 'boot'"),
        (RESAMPLING, 'resample = "bootstrap"', "", "needs 'resample'"),
        (RESAMPLING, 'formula = "dannon ~ price"', "", "no 'formula'"),
        (RESAMPLING, "unit =", "units =", "Unknown key 'units'"),
        (
            RESAMPLING,
            'method = "cml"',
            'method = "cml"\nunit = "t"',
            "'unit' belongs to the source",
        ),
        (RESAMPLING, '[estimators.cml]\nmethod = "cml"', "[estimators]", "'estimators' is empty"),
    ],
    ids=lambda value: "" if value in (SMALL, RESAMPLING) else None,
)
def test_a_bad_study_is_refused_and_nothing_is_written(tmp_path, study, old, new, message):
    assert old in study
    (tmp_path / "study.toml").write_text(study.replace(old, new))
    with pytest.raises(pc.InputError, match=message):
        pc.run(tmp_path / "study.toml", tmp_path / "out" / "cube.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        ("quikstart", {}, "Did you mean 'quickstart'"),
        ("absent.toml", {}, "no study file"),
        ("quickstart", {"reps": 0}, "'replications' should be greater"),
        ("quickstart", {"workers": -1}, "workers must be a whole number"),
        ("quickstart", {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ("quickstart", {"data": "yogurt"}, "simulates its own"),
    ],
)
def test_bad_arguments(tmp_path, study, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.run(study, tmp_path / "cube.zarr", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows(tmp_path, encoding):
    (tmp_path / "plain.toml").write_text(RESAMPLING)
    (tmp_path / "windows.toml").write_text(RESAMPLING, encoding, newline="\r\n")
    cubes = [run_here(tmp_path / f"{name}.toml", tmp_path / name) for name in ("plain", "windows")]
    assert_identical(*cubes)


def test_a_code_page_and_a_path_from_windows(tmp_path, yogurt):
    (tmp_path / "new").mkdir()
    yogurt.rename(columns={"price": "coût"}).to_csv(tmp_path / "new" / "trips.csv", index=False)
    text = RESAMPLING.replace("yogurt", ".\\new\\trips.csv").replace("price", "coût")
    (tmp_path / "windows.toml").write_text(text, "cp1252", newline="\r\n")
    with pytest.warns(pc.DataWarning, match="read as cp1252"):
        cube = run_here(tmp_path / "windows.toml", tmp_path / "cube")
    assert cube.truth.sel(parameter="coût") == pytest.approx(
        pc.fit("dannon ~ price", yogurt, "cml", unit="id").params["price"]
    )


def test_data_are_found_beside_the_study_and_the_cube_is_named_after_it(
    tmp_path, monkeypatch, yogurt
):
    (tmp_path / "project").mkdir()
    yogurt.to_csv(tmp_path / "project" / "purchases.csv", index=False)
    (tmp_path / "project" / "mine.toml").write_text(RESAMPLING.replace("yogurt", "purchases.csv"))
    monkeypatch.chdir(tmp_path)
    assert_identical(run_here("project/mine.toml", None), pc.open_cube(tmp_path / "mine.zarr"))

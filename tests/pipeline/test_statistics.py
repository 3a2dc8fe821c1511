"""What a study keeps of each fit beside its estimates, and what is made of that."""

import re
from itertools import islice

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.studies import run_here

import panelcube as pc
from panelcube.cli import app
from panelcube.tasks.designs import DESIGNS
from panelcube.tasks.seeds import sample_stream

TESTS = {
    "replications": 3,
    "statistics": ["tests", "llf", "seconds"],
    "source": {"design": "endogenous-dummy", "units": 150},
    "grid": {"rho": [0.0, 0.5]},
    "estimators": {"fe": {"method": "selection"}, "plain": {"method": "cml"}},
}
SECTORS = {"regions": 40, "sectors": 6, "firms": 60}


def command(*words):
    app(list(map(str, words)), standalone_mode=False)


def stream(design, arguments, replication):
    return sample_stream(0, {"design": design, **arguments}, replication)


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    path = tmp_path_factory.mktemp("statistics") / "tests.zarr"
    run_here(TESTS, path)
    return path


def test_summaries_equal_values_worked_by_hand():
    # Four good fits, one without a p-value; one failure; one whose status was never written.
    values = [[0.01, 1], [0.04, 2], [0.4, 3], [np.nan, 10], [0, 99], [0, 99]]
    per_fit, nothing = ("replication", "estimator"), np.zeros((6, 1, 1))
    cube = xr.Dataset(
        {
            "estimate": ((*per_fit, "parameter"), nothing),
            "se": ((*per_fit, "parameter"), nothing),
            "truth": (("estimator", "parameter"), [[0.0]]),
            "status": (per_fit, np.reshape([1, 1, 2, 1, 4, 0], (-1, 1))),
            "statistics": ((*per_fit, "statistic"), np.reshape(values, (6, 1, 2))),
        },
        {"statistic": ["pvalue(lr)", "llf"]},
    )
    summary = pc.summarize(cube, statistics=True).squeeze()
    expected = {
        ("pvalue(lr)", "mean"): (0.15, np.sqrt(0.0471 / 3), 3),
        ("pvalue(lr)", "rejection"): (2 / 3, np.sqrt(2 / 27), 3),
        ("llf", "mean"): (4, np.sqrt(50 / 3 / 4), 4),
        ("llf", "rejection"): (np.nan, np.nan, 0),
        ("llf", "failure_rate"): (0.2, np.sqrt(0.16 / 5), 5),
    }
    for (statistic, measure), wanted in expected.items():
        one = summary.sel(statistic=statistic)
        found = [one[measure + suffix].item() for suffix in ("", "_mcse", "_n")]
        assert found == pytest.approx(wanted, nan_ok=True), (statistic, measure)
    assert summary["median"].values.tolist() == [0.04, 2.5]
    strict = pc.summarize(cube.sel(statistic="pvalue(lr)"), statistics=True, level=0.98)
    assert strict.rejection.item() == pytest.approx(1 / 3)


def test_the_cube_holds_each_fits_own_tests(tested):
    cube, design = pc.open_cube(tested), DESIGNS["endogenous-dummy"](units=150, rho=0.5)
    sample = design.draw(stream(design.name, {"units": 150, "rho": 0.5}, 2))
    fit = pc.fit(design.formula, sample, "selection", **design.options)
    kept = cube.sel(rho=0.5, replication=2)
    wanted = {f"pvalue({name})": test.pvalue for name, test in fit.tests.items()}
    wanted |= {"llf": fit.llf, "seconds": float(kept.seconds.sel(estimator="fe"))}
    assert kept.statistics.sel(estimator="fe").to_series().to_dict() == pytest.approx(wanted)
    others = kept.statistics.sel(estimator="plain").to_series().dropna()
    assert list(others.index) == ["llf", "seconds"]


def test_prediction_and_recovery_are_those_of_the_fit(tmp_path):
    study = {
        "replications": 1,
        "statistics": ["prediction", "network"],
        "source": {"design": "sector-probit", **SECTORS},
        "estimators": {"ep": {"method": "ep", "penalty": "bic"}},
    }
    cube, design = run_here(study, tmp_path / "cube"), DESIGNS["sector-probit"](**SECTORS)
    kept = cube.statistics.squeeze().to_series()
    sample, new = islice(design.samples(stream(design.name, SECTORS, 0)), 2)
    fit = pc.fit(design.formula, sample, "ep", penalty="bic")

    predicted = fit.predict(new).to_numpy()
    ones, zeros = predicted[new["y"] == 1], predicted[new["y"] == 0]
    assert kept["prediction_auc"] == pytest.approx((ones[:, None] > zeros).mean())
    assert kept["prediction_true_positive"] == pytest.approx((ones > sample["y"].mean()).mean())
    assert kept["prediction_false_positive"] == pytest.approx((zeros > sample["y"].mean()).mean())
    last_allowed = np.sort(zeros)[::-1][int(0.2 * len(zeros))]
    assert kept["prediction_roc(0.2)"] == pytest.approx((ones > last_allowed).mean())
    assert kept["prediction_auc"] > fit.classification(new, effects="average").auc + 0.05

    pairs = np.triu_indices(6, 1)
    linked = design.precision()[pairs] != 0

    def rates(penalty=None):
        found = fit.network(penalty).precision.to_numpy()[pairs] != 0
        return found[~linked].mean(), found[linked].mean()

    assert (kept["network_false_positive"], kept["network_true_positive"]) == rates()
    path = sorted([*map(rates, fit.network().path.index), (0, 0), (1, 1)])
    assert kept["network_roc(0)"] == max(true for false, true in path if false == 0)
    assert kept["network_auc"] == pytest.approx(np.trapezoid(*np.transpose(path)[::-1]))

    figure = pc.plot(cube, "roc")
    assert [axes.get_title() for axes in figure.axes] == ["network", "prediction"]
    assert (0.2, kept["prediction_roc(0.2)"]) in zip(
        *figure.axes[1].lines[1].get_data(), strict=True
    )


def test_simulation_errors_are_those_of_the_fit(tmp_path):
    formula, options = "use ~ age + (1|district)", {"draws": 20, "seed": 3}
    study = {
        "replications": 1,
        "statistics": ["simulation"],
        "source": {"data": "contraception", "resample": "none", "where": {"urban": 1}},
        "estimators": {"glis": {"method": "glis", "formula": formula, **options}},
    }
    kept = run_here(study, tmp_path / "cube").statistics.squeeze().to_series()
    urban = pc.load_dataset("contraception").query("urban == 1")
    errors = pc.fit(formula, urban, "glis", **options).simulation_errors()
    assert kept.tolist() == pytest.approx([*errors["error"], *errors["tau"]])
    assert kept.index[1] == "simulation_error(age)"
    study["source"]["where"] = {"urban": 2}
    with pytest.raises(pc.InputError, match="No row has urban = 2"):
        run_here(study, tmp_path / "other")


def test_tables_plots_and_the_report_show_them(tested, tmp_path, capsys):
    summary = pc.summarize(tested, statistics=True)
    command("summary", tested, "--where", "statistic=pvalue(lr)", "--out", f"{tmp_path}/t.csv")
    table = pd.read_csv(tmp_path / "t.csv")
    rates = summary.rejection.sel(estimator="fe", statistic="pvalue(lr)").values
    assert table.rejection.tolist() == pytest.approx(rates) and set(table.estimator) == {"fe"}
    command("summary", tested)
    assert "--statistics" in capsys.readouterr().out

    figure = pc.plot(summary, "power")
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == [f"fe: pvalue({test})" for test in ("t-plain", "t-two-step", "lr")]
    assert figure.axes[0].lines[2].get_ydata().tolist() == rates.tolist()
    command("report", tested, "--out", f"{tmp_path}/r.html")
    page = (tmp_path / "r.html").read_text()
    assert "<td>pvalue(lr)</td>" in page and 'alt="Rejection by the tests' in page
    command("replay", tested, "--where", "rho=0", "--replication", "1")
    assert capsys.readouterr().out.count("the same as in the cube") == 2


def test_a_lost_block_is_noticed_and_computed_again(tmp_path):
    study, path = TESTS | {"statistics": ["tests"]}, tmp_path / "cube"
    before = run_here(study, path).statistics.values
    (path / "statistics/c/1/0/0/0").unlink()
    with pytest.raises(pc.RunError, match="statistics/c/1/0/0/0 is missing"):
        pc.summarize(path, statistics=True)
    with pytest.warns(pc.DataWarning, match="1 damaged block"):
        longer = run_here(study, path, reps=4)
    np.testing.assert_array_equal(longer.statistics[:, :3], before)


@pytest.mark.parametrize(
    ("kinds", "message"),
    [
        (["test"], "'tests'"),
        (["network"], "No estimator here gives the statistics 'network', which need the design"),
        ("tests", "'statistics' should be a valid list"),
        ([], "belongs to another study: statistics is"),
    ],
)
def test_what_cannot_be_kept_is_refused(tested, kinds, message):
    with pytest.raises(pc.InputError, match=re.escape(message)):
        run_here(TESTS | {"statistics": kinds}, tested)

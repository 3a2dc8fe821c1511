"""Comparing a cube with a table of published figures."""

import math
import tomllib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.panels import YOGURT
from support.studies import SMALL, run_here

import panelcube as pc
from panelcube.storage import published
from panelcube.storage.published.comparison import comparison_notes, comparison_text
from panelcube.storage.published.derived import with_parameters
from panelcube.storage.published.gap import gap_closed
from panelcube.storage.published.table import match_table
from panelcube.storage.schema import Layout
from panelcube.storage.tables import flattened

STUDY = tomllib.loads(SMALL)
TABLE = """units,periods,gamma,estimator,parameter,measure,value,replications,comparable
120,3,1,pcml,x,bias,0.050,48,yes
120,5,0,pcml,lag(y),rmse,0.4,,roughly
120,5,0.0,static,x,rejection,0.90,36,yes
500,5,0,pcml,x,bias,0.01,48,yes
120,5,0,hk,x,bias,0.01,48,yes
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The table is named only after the cube is complete, and from the study's own folder."""
    folder = tmp_path_factory.mktemp("published")
    with pytest.raises(pc.InputError, match="names no published figures"):
        pc.compare_published(run_here(STUDY, folder / "cube"))
    (folder / "paper.csv").write_text(TABLE)
    (folder / "study.toml").write_text('published = "paper.csv"' + SMALL)
    run_here(folder / "study.toml", folder / "cube")
    (folder / "paper.csv").unlink()
    return folder


def test_the_difference_counts_both_errors_and_the_rounding(folder):
    found, cube = pc.compare_published(folder / "cube"), pc.open_cube(folder / "cube")
    errors = cube.estimate.sel(periods=3, gamma=1, estimator="pcml", parameter="x").values - 1
    se = math.sqrt(errors.var(ddof=1) * (1 / 12 + 1 / 48) + 0.001**2 / 12)
    bias, rmse, rejection = found.itertuples()
    assert bias.Index == (3, 1.0, "pcml", "x", "bias")
    assert (bias.se, bias.z) == pytest.approx((se, (errors.mean() - 0.05) / se))
    ours = pc.summarize(cube).sel(periods=5, gamma=0, estimator="pcml", parameter="lag(y)")
    assert rmse.se == pytest.approx(math.hypot(ours.rmse_mcse, 0.1 / math.sqrt(12)))
    pooled = (12 + 0.9 * 36) / 48
    assert rejection.ours == 1
    assert rejection.se**2 == pytest.approx(pooled * (1 - pooled) * (1 / 12 + 1 / 36) + 1e-4 / 12)


def test_the_text_says_what_agrees_and_what_is_left_out(folder):
    cube = pc.open_cube(folder / "cube")
    text = " ".join(comparison_notes(cube, pc.compare_published(cube)))
    assert "2 of 2 comparable figures" in text and "Monte Carlo error is not counted" in text
    assert "Left out: 2 figures, since the study lacks units 500; estimator hk." in text


def test_a_selection_keeps_its_own_figures(folder):
    cube = pc.open_cube(folder / "cube")
    whole, part = (
        pc.compare_published(cube),
        pc.compare_published(cube.sel(periods=5, parameter="x")),
    )
    pd.testing.assert_frame_equal(part, whole.iloc[2:])
    with pytest.raises(pc.InputError, match="No published figure"):
        pc.compare_published(cube.sel(periods=3, gamma=0))
    for label in ({"periods": 5}, {"estimator": "pcml"}, {"parameter": "x"}):
        with pytest.raises(pc.InputError, match=f"which '{next(iter(label))}' it is of"):
            pc.compare_published(cube.sel(label, drop=True))
    with pytest.raises(pc.InputError, match="needs a cube"):
        pc.compare_published(pc.summarize(cube))


def test_an_axis_is_not_mistaken_for_a_column_of_the_comparison(tmp_path):
    def draw(rng, n=5, z=0):
        return {"y": rng.normal(z, size=n)}

    (tmp_path / "paper.csv").write_text("n,estimator,parameter,measure,value\n20,e,y,mean,0.1")
    study = {"replications": 3, "source": {"design": draw}, "published": tmp_path / "paper.csv"}
    study["estimators"] = {"e": lambda data: data.mean()}
    found = pc.compare_published(run_here(study | {"grid": {"n": [10, 20]}}, tmp_path / "cube"))
    assert flattened(found)[["n", "n_fits"]].to_numpy().tolist() == [[20, 3]]
    assert comparison_text(found).n.item() == "20"
    with pytest.raises(pc.InputError, match="has its own 'z'"):
        run_here(study | {"grid": {"z": [0, 1]}}, tmp_path / "other")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("units", "n", "column 'n' that is neither a grid axis"),
        (",value", ",figure", "no column 'value'"),
        ("x,bias,0.050", "x,bais,0.050", "measure 'bais' in row 1 .* Did you mean 'bias'"),
        ("0.050", "about 0", "Row 1 .* value 'about 0'"),
        ("0.90", "90", "share, from 0 to 1"),
        ("rejection,0.90", "bias_eliminated_coverage,90", "share, from 0 to 1"),
        ("48,yes", "0,yes", "0 replications"),
        ("48,yes", "1.000,yes", "1.000 replications. Give a count such as 1000"),
        ("roughly", "maybe", "comparable 'maybe'"),
        ("120", "121", "None of the 5 figures .* lacks units 121, 500"),
    ],
)
def test_a_bad_table_stops_the_study_before_it_starts(tmp_path, old, new, message):
    (tmp_path / "paper.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(pc.InputError, match=message):
        run_here({**STUDY, "published": tmp_path / "paper.csv"}, tmp_path / "cube")
    assert not (tmp_path / "cube").exists()


def test_a_table_from_a_continental_spreadsheet_gives_the_same(folder, tmp_path):
    header, *rows = TABLE.replace(",", ";").replace(".", ",").splitlines()
    lines = [f"{header.upper()};Note", *(f"{row};page 4" for row in rows)]
    (tmp_path / "paper.csv").write_text("\r\n".join(lines), "utf-8-sig")
    cube = run_here({**STUDY, "published": tmp_path / "paper.csv"}, tmp_path / "cube", reps=1)
    assert cube.published == pc.open_cube(folder / "cube").published


def test_a_table_may_give_the_share_of_a_gap_in_bias_that_is_closed(tmp_path):
    (tmp_path / "gaps.csv").write_text(
        "estimator,parameter,measure,value,replications\n"
        'pcml,x,"Gap_closed( ML,static )",0.90,12\n'
        'pcml,x,"gap_closed(ML, oracle)",0.90,12\n'
        "pcml,lag(y),bias,0.1,12\n"
    )
    study = STUDY | {"published": str(tmp_path / "gaps.csv")}
    study["estimators"] = study["estimators"] | {"ML": {"method": "fe"}}
    cube = run_here(study, tmp_path / "cube").sel(periods=5, gamma=1)
    bias = abs((cube.estimate - cube.truth).sel(parameter="x").to_pandas().median())
    both = pc.compare_published(cube)
    assert len(both) == 2
    found = both[:1]
    assert found.index[0][-1] == "gap_closed(ML, static)"
    assert found.ours.item() == pytest.approx((bias.ML - bias.pcml) / (bias.ML - bias.static))
    assert "lacks estimator oracle" in comparison_notes(cube, found)[-1]
    alone = cube.sel(estimator="pcml")
    assert len(rest := pc.compare_published(alone)) == 1
    assert "against the estimator ML, static" in comparison_notes(alone, rest)[-1]
    with pytest.raises(pc.InputError, match="against the estimator ML, static"):
        pc.compare_published(alone.sel(parameter="x"))


def test_the_error_of_a_closed_gap_is_its_spread_over_experiments():
    rng, dims = np.random.default_rng(0), ("replication", "estimator")
    errors = rng.normal(0, 0.4, (2000, 400, 1)) + rng.normal([0.3, -1.0, 0.1], 0.1, (2000, 400, 3))
    own, worst, best = np.abs(np.median(errors[:, 4:], axis=1)).T
    exact = (worst - own) / (worst - best)
    status = np.ones((400, 3), int)
    status[:4] = 0  # not run
    known = {"status": (dims, status), "truth": ("estimator", [2.0] * 3)}
    found = [gap_closed(xr.Dataset(known | {"estimate": (dims, one + 2)})) for one in errors[:20]]
    shares, mcse, counts = np.transpose(found)
    np.testing.assert_allclose(shares, exact[:20])
    assert mcse.mean() == pytest.approx(exact.std(), rel=0.15) and (counts == 396).all()


def test_a_gap_that_may_be_zero_gives_its_share_no_error():
    errors = np.random.default_rng(0).normal([0.2, 0.3, 0.3], 1, (400, 3))
    dims = ("replication", "estimator")
    known = {"status": (dims, np.ones((400, 3), int)), "truth": ("estimator", [0.0] * 3)}
    share, mcse, _ = gap_closed(xr.Dataset(known | {"estimate": (dims, errors)}))
    assert np.isfinite(share) and np.isnan(mcse)


def test_variances_and_covariances_are_derived_fit_by_fit():
    dims = ("replication", "estimator", "parameter")
    estimate = np.array([[[2.0, 3.0, 0.5]], [[0.0, 1.0, np.nan]]])
    cube = xr.Dataset(
        {
            "estimate": (dims, estimate),
            "se": (dims, np.full_like(estimate, 0.1)),
            "truth": (dims[1:], [[0.5, 2.0, -0.5]]),
            "status": (dims[:2], [[1], [2]]),
        },
        {"parameter": ["sd(1|g)", "sd(x|g)", "cor(1,x|g)"]},
    )
    derived = with_parameters(cube, ["var(x|g)", "cov(x,1|g)", "sd(1|g)"]).squeeze()
    np.testing.assert_allclose(derived.estimate, [[9, 3, 2], [1, 0, 0]])
    np.testing.assert_allclose(derived.se, [[0.6, np.nan, 0.1], [0.2, np.nan, 0.1]])
    np.testing.assert_allclose(derived.truth, [4, -0.5, 0.5])


def test_a_bootstrap_compares_its_fit_to_the_full_data(tmp_path):
    rows = "estimator,parameter,measure,value\npcml,price,estimate,-3.390\npcml,price,se,0.702"
    (tmp_path / "paper.csv").write_text(rows)
    source = {
        "data": "yogurt",
        "resample": "bootstrap",
        "formula": YOGURT,
        "unit": "id",
        "time": "t",
    }
    estimators = {"pcml": {"method": "pcml", "vcov": "robust"}}
    study = {"source": source, "estimators": estimators, "published": str(tmp_path / "paper.csv")}
    found = pc.compare_published(run_here(study, tmp_path / "cube", reps=3))
    assert (found.z.abs() <= math.sqrt(3)).all() and (found.se < 0.001).all()


@pytest.mark.parametrize("name", published.TABLES)
def test_every_figure_of_a_bundled_table_can_be_compared(name):
    """Posterior and profile bounds aside, which no cube holds."""
    table = pd.read_csv(Path(published.__file__).with_name(f"{name}.csv"), dtype={"value": str})
    table = table[~table.estimator.str.match("posterior|profile")]
    conditions = table.columns[: table.columns.get_loc("estimator")]
    where, others = {first: table[first].tolist()[0] for first in conditions[:1]}, conditions[1:]
    fitted = [name.replace("var(", "sd(").replace("cov(", "cor(") for name in table.parameter]
    layout = Layout(
        study={"arguments": {}},
        grid={axis: table[axis].unique().tolist() for axis in others},
        replications=1,
        estimators=tuple(dict.fromkeys([*table.estimator, "fe", "infeasible"])),
        parameters=tuple(dict.fromkeys(fitted)),
        given={},
    )
    rows = match_table(name, where, layout)["rows"]
    assert [Decimal(row["value"]).as_tuple() for row in rows] == [
        Decimal(text).as_tuple() for text in table.value[table[list(where)].eq(where).all(axis=1)]
    ]

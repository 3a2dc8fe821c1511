"""Past a limit comes a refusal that names it, before memory is taken."""

import tomllib
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.studies import SMALL, run_here

import panelcube as pc
from panelcube.estimators.conditional.likelihoods import MOST_PERIODS
from panelcube.estimators.data import limits
from panelcube.estimators.mixed.rules import MOST_NODES
from panelcube.flows.planning.grid import MOST_CELLS, MOST_ESTIMATES

NAMES = [f"x{j}" for j in range(30)]
STUDY = tomllib.loads(SMALL)


@pytest.fixture(scope="module")
def data():
    rng, row = np.random.default_rng(0), np.arange(MOST_PERIODS + 1)
    table = pd.DataFrame(rng.normal(size=(len(row), 14)), columns=NAMES[:14])
    return table.assign(y=row % 2, id=row // 2, a=row % 200, b=row % 199, one=1)


@contextmanager
def refused(message):
    tracemalloc.start()
    try:
        with pytest.raises(pc.InputError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (" " * 100_000 + "x0", {}, "100,006 characters; the limit is 100,000"),
        ("(" * 31 + "x0" + ")" * 31, {}, "limit of 30 deep"),
        ("*".join(NAMES), {}, "limit of 5,000 terms"),
        (f"({'+'.join(NAMES)})^10", {}, "limit of 5,000 terms"),
        ("C(id)", {}, r"25,000 of them from 'C\(id\)'; the limit is 5,000"),
        ("C(a) * C(b)", {}, r"from 'C\(a\):C\(b\)'; the limit is 5,000"),
        ("C(np.round(x0, 2)):C(a // 2)", {}, "the limit is 5,000"),
        (":".join(f"C({name} > 0)" for name in NAMES[:14]), {}, "16,384 columns"),
        ("poly(x0, 10**6)", {}, "the limit is 5,000"),
        ("bs(x0, df=1000000)", {}, "the limit is 5,000"),
        ("I(x0 * 9**9**9)", {}, "limit of a number's size"),
        ("(C(id % 1200)|b)", {}, "1,200 random effects; the limit is 1,000"),
        ("+".join(["(1|a)"] * 1001), {}, "1,001 random effects; the limit is 1,000"),
        ("(1|a)", {"method": "agq", "nodes": 10**9}, "from 1 to 201"),
        ("x0", {"method": "cml", "unit": "one"}, "50,001 periods; the limit .* is 50,000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fit_past_a_limit(data, terms, options, message):
    with refused(message):
        pc.fit(f"y ~ {terms}", data, **options)


def test_a_design_matrix_that_would_not_fit_in_memory(data, monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 0.2e9)
    with refused(r"50,001 rows of 398 columns, would take 0\.2 GB; the limit is half"):
        pc.fit("y ~ C(a) + C(b)", data)


def test_formulas_just_inside_the_limits_work(data):
    formula = f"y ~ {'(' * 29}({' + '.join(NAMES[:6])})^6{')' * 29} + I(x7 * 10**6)"
    assert len(pc.fit(formula, data[:500], "lpm").params) == 2**6 + 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"periods": range(1, 1001), "gamma": range(1000)}}, "1,000,000 cells; the limit"),
        ({"replications": 10**9}, "less than or equal to 100000000"),
        ({"replications": 10**8, "grid": {"gamma": range(99)}}, "the limit is 10,000,000,000"),
        ({"replications": 10**8, "grid": {"gamma": range(30)}}, "12,000,000,000 estimates"),
    ],
)
def test_a_study_past_a_limit(tmp_path, changes, message):
    with refused(message):
        run_here(STUDY | changes, tmp_path / "cube")
    assert not list(tmp_path.iterdir())


def test_the_page_of_limits_has_the_codes_figures():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    own = [value for name, value in vars(limits).items() if name.startswith("MOST_")]
    for limit in (*own, MOST_PERIODS, MOST_NODES, MOST_CELLS, MOST_ESTIMATES):
        assert f"| {limit:,} " in page

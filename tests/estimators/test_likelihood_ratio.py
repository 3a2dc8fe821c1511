"""Nesting is a matter of models and observations, not of how either is written."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from support.cases import cases

import panelcube as pc

pytestmark = pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")

PANEL = {"unit": "id", "time": "t"}
NORMAL = {"family": "gaussian"}
SHARED = NORMAL | {"shared_variance": True}
HALF = "0.5 chi2(0) + 0.5 chi2(1)"


@cache
def table():
    rng, (unit, time) = np.random.default_rng(0), np.indices((60, 8)).reshape(2, -1)
    x, z = rng.normal(size=(2, 480))
    effects = rng.normal(size=(4, 480))
    eta = x + effects[0, unit] + 0.5 * effects[1, unit] * x + effects[2, unit // 5] / 2
    data = pd.DataFrame({"id": unit, "t": time, "x": x, "z": z, "k": rng.integers(1, 4, 480)})
    return data.assign(
        y=(eta + rng.logistic(size=480) > 0) * 1,
        real=eta + effects[3, 2 * unit + time // 4] + rng.normal(size=480),
        count=rng.poisson(np.exp(eta / 2)),
        region=unit // 5,
        place=unit % 5,
        half=time // 4,
        pair=time // 2,
        treated=unit % 2,
        person=[f"p{59 - one}" for one in unit],
        total=x + z,
        part=0.9 * x,
        turn=(-1.0) ** time,
        w=1 + unit % 3,
    )


def shuffled(data):
    return data.sample(frac=1, random_state=1).reset_index(drop=True)


def fitted(model, data):
    """A model is a formula, or that with options, which may name a method."""
    formula, options = (model, {}) if isinstance(model, str) else model
    if formula.startswith("real"):
        options = NORMAL | options
    return pc.fit(formula, data, **options)


def fe(formula, **options):
    return formula, {"method": "fe", **PANEL, **options}


def by(method, formula, **options):
    return formula, {"method": method, **PANEL, **options}


NESTED = [
    ("y ~ poly(x, 3)", "y ~ x + I(x^2)", "chi2(1)"),
    ("y ~ C(k)", "y ~ k", "chi2(1)"),
    ("y ~ 0 + C(k) + z * x", "y ~ x:z + I(k > 1)", "chi2(3)"),
    ("y ~ x + z", "y ~ total", "chi2(1)"),
    ("y ~ x + z", ("y ~ z", {"offset": "part"}), "chi2(1)"),
    (("y ~ x + z", {"offset": "part"}), "y ~ x", "chi2(1)"),
    (("y ~ x + z", {"weights": "w"}), ("y ~ x", {"weights": "w"}), "chi2(1)"),
    (fe("y ~ x", time_effects=True), fe("y ~ x"), "chi2(7)"),
    (fe("y ~ x", time_effects=True), fe("y ~ x + t"), "chi2(6)"),
    (fe("y ~ x + z + C(t)"), fe("y ~ x", time_effects=True), "chi2(1)"),
    (fe("y ~ x + z", time_effects=True), fe("y ~ I(x + id + t)", time_effects=True), "chi2(1)"),
    (by("cml", "y ~ x + z"), by("cml", "y ~ I(x + id)", unit="person"), "chi2(1)"),
    (by("qe-extended", "y ~ x + lag(y)"), by("qe", "y ~ x + lag(y)"), "chi2(2)"),
    (by("qe-extended", "y ~ x + lag(y)"), by("qe-equal", "y ~ x + lag(y)"), "chi2(2)"),
    (by("qe", "y ~ x + lag(x) + lag(y)"), by("cml", "y ~ x + lag(x)"), "chi2(1)"),
    ("real ~ x + (1|person)", "real ~ I(2 * x)", HALF),
    ("real ~ x + z + (1|person)", "real ~ x + (1|id)", "chi2(1)"),
    ("real ~ x + (1|region/place)", "real ~ x + (1|id)", HALF),
    ("real ~ x + (1|region) + (1|id)", "real ~ 1 + (1|region/place)", "chi2(1)"),
    ("real ~ x + (x|id)", "real ~ x + (x||id)", "chi2(1)"),
    ("real ~ x + (I(x + 3)|id)", "real ~ x + (1|id) + (0 + x|person)", "chi2(1)"),
    ("real ~ x + (x|id)", "real ~ x + (0 + I(x + 1)|id)", "0.5 chi2(1) + 0.5 chi2(2)"),
    ("real ~ x + (x||id)", "real ~ x + (1|id)", HALF),
    ("real ~ x + (0 + C(half)|id)", "real ~ x + (1|id/half)", "chi2(1)"),
    ("real ~ x + (0 + C(half)|id)", "real ~ x + (1|id)", "0.5 chi2(1) + 0.5 chi2(2)"),
    ("real ~ x + (0 + C(treated)||id)", "real ~ x + (1|id)", "chi2(1)"),
    ("real ~ x + (1|id) + (1|region)", ("real ~ x + (1|id) + (1|region)", SHARED), "chi2(1)"),
    ("real ~ x + (x|id)", ("real ~ x + (x|id)", SHARED), "chi2(2)"),
    (("real ~ x + z + (1|id)", SHARED), "real ~ x + (1|id)", "chi2(1)"),
    ("real ~ x + ar1(t|id)", "real ~ x + (1|id)", HALF),
    ("real ~ x + ar1(t|id)", "real ~ x + (0 + turn|id)", HALF),
    ("real ~ x + ar1(pair|id)", "real ~ x + (1|id:pair)", "chi2(1)"),
    ("real ~ x + ar1(t|id) + (1|region)", "real ~ x + ar1(t|person)", HALF),
    ("real ~ x + (0 + C(pair)|id)", "real ~ x + ar1(pair|id)", "chi2(8)"),
    ("real ~ x + z + rw(t|id)", "real ~ I(x + id) + rw(t|person)", "chi2(1)"),
    (
        ("real ~ x + (1|id)", PANEL | {"correlated": "chamberlain"}),
        ("real ~ x + (1|id)", PANEL | {"correlated": "mundlak"}),
        "chi2(7)",
    ),
    (
        by("laplace", "y ~ x + lag(y) + (1|id)", initial="heckman"),
        by("laplace", "y ~ x + (1|id)"),
        "chi2(4)",
    ),
    (
        by("laplace", "y ~ x + z + lag(y) + (1|id)", initial="heckman"),
        by("laplace", "y ~ x + lag(y) + (1|id)", initial="heckman"),
        "chi2(2)",
    ),
    (by("agq", "y ~ x + z + (1|id)", nodes=9), "y ~ x + (1|id)", "chi2(1)"),
]


@pytest.mark.parametrize(("larger", "smaller", "distribution"), NESTED, ids=str)
def test_nested_models_however_written(larger, smaller, distribution):
    full, restricted = fitted(larger, table()), fitted(smaller, table())
    test = full.lr_test(restricted)
    assert test.distribution == distribution
    assert test.statistic == pytest.approx(2 * (full.llf - restricted.llf), abs=1e-6)
    if distribution.startswith("chi2"):
        assert test.pvalue == pytest.approx(chi2.sf(test.statistic, int(distribution[5:-1])))
    with pytest.raises(pc.InputError, match="not nested"):
        restricted.lr_test(full)
    again = full.lr_test(fitted(smaller, shuffled(table())))
    assert (again.pvalue, again.distribution) == (pytest.approx(test.pvalue), distribution)


@pytest.mark.parametrize(
    ("larger", "smaller", "message"),
    [
        ("y ~ x + k", "y ~ z", "only the restricted one has 'z'"),
        ("y ~ 0 + x + z", "y ~ x", "only the restricted one has 'Intercept'"),
        ("y ~ z + k", ("y ~ z", {"offset": "part"}), "that offset"),
        ("y ~ C(k)", "y ~ poly(k, 2)", "same parameters"),
        (("y ~ x + z", {"weights": "w"}), "y ~ x", "their weights"),
        (("y ~ x + z", {"trials": "w"}), "y ~ x", "their trials"),
        ("real ~ x + z", ("count ~ x", NORMAL), "their outcomes"),
        (fe("y ~ x + C(t)"), fe("y ~ x", time_effects=True), "same parameters"),
        (fe("y ~ x + z + t"), fe("y ~ x", time_effects=True), "time effects"),
        (fe("y ~ x + z"), by("cml", "y ~ x"), "differ in their likelihood"),
        (
            by("cml", "count ~ x + z", family="poisson", unit="place", time=None),
            by("cml", "count ~ x", family="poisson", unit="region", time=None),
            "different units",
        ),
        (by("qe", "y ~ x + z + lag(y)"), by("qe-equal", "y ~ x + lag(y)"), "not nested"),
        (by("qe", "y ~ x + z + lag(y)"), by("cml", "y ~ x + lag(y)"), "not nested"),
        ("real ~ x + (x|id)", "real ~ x + (1|region)", "not nested"),
        ("real ~ x + z + (x||id)", "real ~ x + (I(x + 1)||id)", "not nested"),
        ("real ~ x + z + (1|id)", "real ~ x + (0 + z|id)", "not nested"),
        ("real ~ x + (1|region/place)", "real ~ x + (1|region) + (1|id)", "same parameters"),
        (("real ~ x + z + (1|id) + (1|region)", SHARED), "real ~ x + (1|id)", "not nested"),
        ("real ~ x + z + ar1(pair|id)", "real ~ x + (1|id/pair)", "not nested"),
        ("real ~ x + z + ar1(t|id)", "real ~ x + ar1(pair|id)", "not nested"),
        # The matrices span the same space, but a covariance can only be positive in the first.
        ("real ~ x + z + (x + I(x + 1)||id)", "real ~ x + (x|id)", "not nested"),
        ("real ~ x + z + rw(t|id)", "real ~ x + rw(t)", "diffuse start"),
        ("real ~ x + rw(t)", "real ~ x", "diffuse start"),
    ],
    ids=str,
)
def test_other_pairs_are_refused(larger, smaller, message):
    with pytest.raises(pc.InputError, match=message):
        fitted(larger, table()).lr_test(fitted(smaller, table()))


def test_among_many_rows_rounding_is_forgiven_and_one_stray_row_is_not():
    rng, group = np.random.default_rng(0), np.arange(200_000) // 5
    x, effects, noise = rng.normal(size=(3, len(group)))
    data = pd.DataFrame({"x": x, "y": x + effects[group] + noise, "g": group, "h": group})
    data.loc[7, "h"] = 0
    full = pc.fit("y ~ x + (1|g)", data, **NORMAL)
    assert full.lr_test(pc.fit("y ~ 1", data, **NORMAL)).null == "no x, sd(1|g)"
    with pytest.raises(pc.InputError, match="not nested"):
        full.lr_test(pc.fit("y ~ (1|h)", data, **NORMAL))


def test_a_refusal_names_a_column_whose_values_differ():
    data = table()
    full = fitted("real ~ x + z + (1|id)", data)
    for changed, message in [
        (data.assign(x=data.x**2), "values of 'x'"),
        (data.assign(id=np.roll(data.id, 1)), "groups of 'id'"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            full.lr_test(fitted("real ~ x + (1|id)", changed))


@pytest.mark.parametrize("reorder", [lambda data: data, shuffled], ids=["in order", "shuffled"])
@pytest.mark.parametrize(
    "model", [("y ~ {}", {}), by("cml", "y ~ {}"), by("laplace", "y ~ {} + (1|id)")], ids=str
)
def test_a_column_may_be_rescaled_under_its_own_name(model, reorder):
    data, (formula, options) = table(), model
    full, plain = (pc.fit(formula.format(terms), data, **options) for terms in ("x + z", "x"))
    for x in (100 * data.x, data.x - 3, 1 - data.x):
        test = full.lr_test(pc.fit(formula.format("x"), reorder(data.assign(x=x)), **options))
        assert test.distribution == "chi2(1)"
        assert test.statistic == pytest.approx(2 * (full.llf - plain.llf), abs=1e-5)


@pytest.mark.parametrize(
    ("larger", "make", "freedom"),
    [
        ("x + z + t + k", lambda data: data.x - 2 * data.z + data.t / 3, 3),
        ("C(k) + z", lambda data: 1 * (data.k > 1), 2),
        ("poly(x, 3)", lambda data: data.x**2, 2),
    ],
)
def test_shuffled_rows_need_no_column_in_common(larger, make, freedom):
    data = table().assign(made=make)
    full = pc.fit(f"y ~ {larger}", data)
    test = full.lr_test(pc.fit("y ~ made", shuffled(data)))
    assert test.distribution == f"chi2({freedom})"
    assert test.statistic == pytest.approx(2 * (full.llf - pc.fit("y ~ made", data).llf))
    scrambled = data.assign(made=shuffled(data).made)
    with pytest.raises(pc.InputError, match="not nested"):
        full.lr_test(pc.fit("y ~ made", shuffled(scrambled)))


def test_rows_are_matched_by_content_without_a_continuous_column():
    data = table().assign(k=table().k.map({1: "a", 2: "b", 3: "c"}))
    other = shuffled(data).rename(columns={"id": "who", "k": "kind"})
    full = pc.fit("y ~ k + half + (1|id)", data, "laplace")
    assert full.lr_test(pc.fit("y ~ kind + (1|who)", other, "laplace")).distribution == "chi2(1)"


@pytest.mark.parametrize("method", ["cml", "fe"])
def test_uninformative_units_may_be_left_out_of_either_table(method):
    data = table()
    varied = data[data.groupby("id").y.transform("nunique") > 1]
    assert len(varied) < len(data)
    full, restricted = fitted(by(method, "y ~ x + z"), data), fitted(by(method, "y ~ x"), varied)
    assert full.lr_test(restricted).statistic == pytest.approx(2 * (full.llf - restricted.llf))


@pytest.mark.parametrize("random", ["", " + (1|region)"])
def test_trials_weights_and_rows_compare_with_one_another(random):
    def forms(terms, cells):
        formula, rows = f"y ~ {terms}{random}", table()
        weighted = rows.groupby(["y", "region", *cells]).size().reset_index(name="n")
        counts = rows.groupby(["region", *cells]).y.agg(y="sum", n="size").reset_index()
        return [
            pc.fit(formula, rows),
            pc.fit(formula, weighted, weights="n"),
            pc.fit(formula, counts, trials="n"),
        ]

    larger, smaller = forms("C(k) + half", ["k", "half"]), forms("k", ["k"])
    for full, restricted in itertools.product(larger, smaller):
        test = full.lr_test(restricted)
        assert test.distribution == "chi2(2)"
        assert test.statistic == pytest.approx(2 * (larger[0].llf - smaller[0].llf), abs=1e-4)
    with pytest.raises(pc.InputError, match="not nested"):
        larger[2].lr_test(forms("treated", ["treated"])[1])


def test_a_repeated_unit_has_an_effect_of_its_own():
    data = table()
    copies = pd.concat(data[data.w > k].assign(id=data.id + 100 * k) for k in range(3))
    tests = []
    for rows, options in [(data, {"weights": "w"}), (copies, {})]:
        full = fitted(fe("count ~ x", family="poisson", **options), rows)
        with pytest.warns(pc.DataWarning, match="test is of unit effects"):
            tests.append(full.lr_test(pc.fit("count ~ x", rows, family="poisson", **options)))
    assert tests[0].distribution == tests[1].distribution == "chi2(119)"
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_unit_effects_count_as_their_dummies():
    data = table()
    counts = {"family": "poisson"}
    full = fitted(fe("count ~ x + z", **counts), data)
    assert full.lr_test(pc.fit("count ~ x + C(id)", data, **counts)).distribution == "chi2(1)"
    with pytest.warns(pc.DataWarning, match="test is of unit effects"):
        assert full.lr_test(pc.fit("count ~ x", data, **counts)).distribution == "chi2(60)"


@pytest.mark.filterwarnings("ignore:Integration leaves")
@cases(lambda case: case.kind.likelihood is not None, but=("em",))
def test_reparametrising_renaming_and_reordering_change_no_test(case):
    rng = np.random.default_rng(list(str(case).encode()))
    a, b, c = rng.uniform(0.5, 2, 3)
    plain = case.clean.lr_test(case.fit(case.data, "x"))
    full = case.fit(case.data, f"I({a} * x - z) + I({b} * z + x)")
    other = shuffled(case.data).rename(columns={"x": "sd(x)"})
    test = full.lr_test(case.fit(other, f"I({c} * `sd(x)`)"))
    assert test.distribution == plain.distribution
    assert test.statistic == pytest.approx(plain.statistic, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "options"), [("glis", {"draws": 40}), ("sml", {"draws": 64, "sequence": "random"})]
)
@pytest.mark.filterwarnings("ignore:Simulation error", "ignore:Too few draws")
def test_the_error_of_a_simulated_likelihood_is_its_distance_from_the_exact_one(method, options):
    formula = "y ~ x + (1|id)"
    fits = [pc.fit(formula, table(), method, seed=seed, **options) for seed in range(40)]
    distances = np.array([fit.llf for fit in fits]) - pc.fit(formula, table(), "agq").llf
    stated = np.array([fit.llf_error for fit in fits])
    assert np.sqrt((stated**2).mean()) == pytest.approx(np.sqrt((distances**2).mean()), rel=0.35)
    assert f"standard error of integration {stated[0]:.4f}" in fits[0].summary()


def test_the_error_of_integration_is_allowed_for():
    full, restricted = (pc.fit(f"y ~ {terms} + (1|id)", table()) for terms in ("x + z", "x"))

    def with_gain(gain, error):
        changed = replace(full._estimate, llf=restricted.llf + gain, llf_error=error)
        return replace(full, _estimate=changed).lr_test(restricted)

    assert (with_gain(-0.25, 0.1).statistic, with_gain(-0.25, 0.1).pvalue) == (0, 1)
    assert with_gain(8.0, 0.1).statistic == pytest.approx(16)
    with pytest.raises(pc.InputError, match="fits better"):
        with_gain(-0.35, 0.1)
    with pytest.warns(pc.DataWarning, match="anywhere from 0.036 to 0.058"):
        with_gain(2.0, 0.1)

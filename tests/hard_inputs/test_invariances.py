"""The same observations and the same model, written in other ways: for every method."""

import zlib

import numpy as np
import pandas as pd
import pytest
from support.cases import cases, every_case

SAMPLING = {"weights": "w", "weight_type": "sampling"}
pytestmark = pytest.mark.filterwarnings("ignore:.* count unequally")


@pytest.fixture
def rng(request):
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


def assert_same_tests(one, other):
    for name, test in one.tests.items():
        assert test.statistic == pytest.approx(other.tests[name].statistic, rel=1e-6)


@every_case
@pytest.mark.filterwarnings("ignore:With state dependence")
def test_the_scale_of_sampling_weights(case, rng):
    data = case.data.assign(w=lambda d: rng.uniform(1, 3, 250)[d.id])
    one = case.fit(data, **SAMPLING)
    other = case.fit(data.assign(w=data.w * 10 ** rng.uniform(-200, 200)), **SAMPLING)
    case.assert_same(one, other)
    assert_same_tests(one, other)
    if case.method in ("pooled", "pcml", "fe-analytical", "spj", "agq"):
        pd.testing.assert_frame_equal(one.partial_effects(), other.partial_effects())


# Copies of a unit would narrow hk's bandwidth, and sharpen the time effects.
@cases(but=("hk", "fe-analytical, two-way", "spj, two-way"))
def test_a_sampling_weight_is_a_cluster_of_copies(case, rng):
    data = case.data.assign(w=lambda d: rng.integers(1, 3, 250)[d.id], home=lambda d: d.id)
    copies = pd.concat([data, data[data.w == 2].assign(id=lambda d: d.id + 1000)])
    weighted, repeated = case.fit(data, **SAMPLING), case.fit(copies, cluster="home")
    tolerance = case.noise or 1e-5
    np.testing.assert_allclose((weighted.params - repeated.params) / repeated.bse, 0, 0, tolerance)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=tolerance)
    if case.method in ("pooled", "fe", "agq", "ep"):  # weights average one over the rows in use
        assert weighted.llf * data.w[data.t > 1].mean() == pytest.approx(repeated.llf)


@cases(lambda case: "trials" in case.kind.__dataclass_fields__)
@pytest.mark.filterwarnings("ignore:The candidates gathered")
def test_trials_are_weighted_rows_are_repeated_rows(case, rng):
    counts = case.data.query("t <= 4").assign(n=lambda d: rng.integers(1, 4, len(d)))
    counts["y"] = rng.binomial(counts.n, 0.2 + 0.6 * counts.y)
    both = pd.concat([counts.assign(y=1, w=counts.y), counts.assign(y=0, w=counts.n - counts.y)])
    both = both.sort_index(kind="stable").reset_index(drop=True)
    rows = both.loc[both.index.repeat(both.w)]
    errors = {"cluster": "id"} if rng.random() < 0.5 else {}
    forms = ((counts, {"trials": "n"}), (both, {"weights": "w"}), (rows, {}))
    fits = [case.fit(data, lag=False, time=None, **own, **errors) for data, own in forms]
    tolerance = case.noise or 1e-5
    for result in fits[:2]:
        np.testing.assert_allclose((result.params - fits[2].params) / result.bse, 0, 0, tolerance)
        np.testing.assert_allclose(result.bse, fits[2].bse, rtol=tolerance)
    if case.method in ("pooled", "laplace", "agq", "auto"):
        smaller = [case.fit(data, "x", lag=False, time=None, **own) for data, own in forms]
        larger = [case.fit(data, lag=False, time=None, **own) for data, own in forms]
        ratios = [one.lr_test(other).statistic for one, other in zip(larger, smaller, strict=True)]
        np.testing.assert_allclose(ratios, ratios[0], atol=1e-5)


@every_case
def test_the_names_of_columns(case, rng):
    labels = ["sd(x)", "cor(a,b|g)", "phi(ar1)", "lag(q)", "mean(v)", "a:b", "é [T.1]", "last(w)"]
    new = dict(zip("xzym", rng.permutation(labels).tolist(), strict=False))
    quoted = {name: f"`{label}`" for name, label in new.items()}
    options = {"selection": f"s ~ {quoted['x']} + {quoted['m']}"} if case.kind.tests[1:] else {}
    data = case.data.rename(columns=new)
    result = case.fit(data, f"{quoted['x']} + {quoted['z']}", quoted["y"], **options)
    case.assert_same(result)
    np.testing.assert_array_equal(result.pvalues.isna(), case.clean.pvalues.isna())
    assert_same_tests(result, case.clean)


# Its kernel matches each regressor by itself.
@cases(but=("hk",))
def test_other_combinations_of_the_regressors(case, rng):
    mixing = np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))
    data = case.data
    data[["u", "v"]] = data[["x", "z"]].to_numpy() @ mixing
    result, plain = case.fit(data, "u + v"), case.clean
    slopes = mixing @ result.params[["u", "v"]]
    covariance = mixing @ result.cov_params().loc[["u", "v"], ["u", "v"]].to_numpy() @ mixing.T
    np.testing.assert_allclose(slopes, plain.params[["x", "z"]], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), plain.bse[["x", "z"]], rtol=1e-4)
    assert result.llf == pytest.approx(plain.llf, rel=1e-7, nan_ok=True)
    assert_same_tests(result, plain)


@cases(lambda case: not case.noise)
def test_other_spellings_of_the_formula(case):
    result, plain = case.fit(case.data, "C(z) + I(2 * x)"), case.clean
    assert result.llf == pytest.approx(plain.llf, rel=1e-7, nan_ok=True)
    np.testing.assert_allclose(
        result.tvalues[["I(2 * x)", "C(z)[T.1]"]], plain.tvalues[["x", "z"]], rtol=1e-4
    )

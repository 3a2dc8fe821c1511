"""What must not change the things that follow a fit: for every method that has them."""

import zlib

import numpy as np
import pandas as pd
import pytest
from support.cases import BY_METHOD, cases

import panelcube as pc
from panelcube.estimators.options import option_names

pytestmark = pytest.mark.filterwarnings("ignore:.*artial effects are biased")
STATIC = {"lag": False, "time": None}
NO_MEAN = ("lpm, random",)


@pytest.fixture
def rng(request):
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


def predicts(case):
    return case.kind(**case.options).structure() is not None


def assert_same_sequel(case, one, other, new, names=None, other_new=None, noise=0.0):
    """``noise`` is how far simulation may move an estimate, in standard errors."""
    tolerance = 2e-4 if case.mixed else 1e-6
    effects = one.partial_effects()
    expected = other.partial_effects().rename(index=names or {}).loc[effects.index]
    pd.testing.assert_frame_equal(effects[["kind", "units"]], expected[["kind", "units"]])
    assert effects.se.gt(0).all()
    distance = (effects.estimate - expected.estimate) / expected.se
    np.testing.assert_allclose(distance, 0, atol=noise + 10 * tolerance)
    np.testing.assert_allclose(effects.se, expected.se, rtol=noise + tolerance)
    other_new = new if other_new is None else other_new
    for kind in ["conditional", "average"] if case.mixed else ["conditional"]:
        np.testing.assert_allclose(
            one.predict(new, effects=kind),
            other.predict(other_new, effects=kind),
            atol=noise / 3 + tolerance,
        )


def assert_same_classes(one, other, noise=0.0):
    one, other = one.classification(), other.classification()
    assert one.threshold == pytest.approx(other.threshold)
    assert one.auc == pytest.approx(other.auc, abs=1e-5 + noise / 20)
    if not noise:
        np.testing.assert_allclose(one.table, other.table)


def counts_and_rows(case, rng):
    """Successes out of trials, the same as weighted zeros and ones, and as a row for each."""
    counts = case.data.query("id < 25 and t < 5")
    counts = counts.assign(n=rng.integers(1, 3, len(counts)) + 2 * counts.z)
    counts["y"] = rng.binomial(counts.n, 0.1 + 0.3 * counts.y + 0.5 * (counts.id % 2))
    weighted = pd.concat(
        [counts.assign(y=1, w=counts.y), counts.assign(y=0, w=counts.n - counts.y)]
    )
    weighted = weighted.reset_index(drop=True)
    return counts, weighted, weighted.loc[weighted.index.repeat(weighted.w)]


@cases(lambda case: predicts(case) and "trials" in option_names(case.kind))
def test_trials_are_weighted_rows_are_repeated_rows(case, rng):
    counts, weighted, repeated = counts_and_rows(case, rng)
    expected = case.fit(repeated, "x * z", **STATIC)
    for data, option in ((counts, {"trials": "n"}), (weighted, {"weights": "w"})):
        result = case.fit(data, "x * z", **STATIC, **option)
        assert_same_sequel(case, result, expected, counts, noise=case.noise)
        assert_same_classes(result, expected, case.noise)


@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("y ~ x * z", "pooled", {}),
        ("y ~ x * z + (1|id)", "laplace", {}),
        ("y ~ x * z + (1|id)", "laplace", {"unit": "id", "correlated": "mundlak"}),
    ],
)
def test_trials_count_without_a_unit_and_in_a_units_means(formula, method, options, rng):
    counts, weighted, repeated = counts_and_rows(case := BY_METHOD[method], rng)
    expected = pc.fit(formula, repeated, method, **options)
    assert set(expected.partial_effects().units) == {25 if options else len(repeated)}
    for data, option in ((counts, {"trials": "n"}), (weighted, {"weights": "w"})):
        result = pc.fit(formula, data, method, **options, **option)
        assert_same_sequel(case, result, expected, counts)
        assert result.classification(data).auc == pytest.approx(expected.classification().auc)


@cases(lambda case: predicts(case) and case.has_unit_effects, but=["spj, two-way"])
def test_a_weight_repeats_a_unit(case, rng):
    data = case.data.assign(w=lambda d: rng.integers(1, 3, size=250)[d.id])
    copies = pd.concat([data, data[data.w > 1].assign(id=lambda d: d.id + 1000)])
    weighted, expected = case.fit(data, weights="w"), case.fit(copies)
    assert_same_sequel(case, weighted, expected, data)
    assert_same_classes(weighted, expected)
    some = [one.partial_effects(over="informative") for one in (weighted, expected)]
    pd.testing.assert_frame_equal(*some, rtol=1e-4)


@cases(predicts, but=[*NO_MEAN, "mql", "ii-mql", "ii-lpm", "ce", "em", "mcem", "ep"])
def test_the_scale_of_sampling_weights(case, rng):
    data = case.data.assign(w=lambda d: rng.uniform(1, 2, size=250)[d.id])
    one, other = (
        case.fit(data.assign(w=data.w * scale), weights="w", weight_type="sampling")
        for scale in (1, 10 ** rng.uniform(-6, 6))
    )
    assert_same_sequel(case, one, other, data)
    assert set(one.partial_effects().units) == {data.id.nunique()}


@cases(predicts, but=NO_MEAN)
def test_the_names_of_columns(case):
    names = {"x": "sd(x)", "z": "mean(sd(x))[T.1]"}
    renamed = case.data.rename(columns=names)
    result = case.fit(renamed, "`sd(x)` + `mean(sd(x))[T.1]`")
    assert_same_sequel(case, result, case.clean, renamed, names, case.data)


# The kernel of 'hk' measures distance column by column, so its estimates depend on the columns.
@cases(predicts, but=[*NO_MEAN, "hk"])
def test_how_the_formula_is_written(case, rng):
    data, (origin, scale) = case.data, rng.uniform(1, 3, 2).round(2)
    result = case.fit(data, f"I({scale} * x - x.max()) * I(1 - z) + I((x - {origin})^2)")
    assert_same_sequel(case, result, case.fit(data, "x * z + I(x^2)"), data, noise=case.noise)

import numpy as np
import pytest
import xarray as xr

import panelcube as pc


def cube_of(estimate, se, status, truth=1.0):
    per_fit = ("replication", "estimator")
    return xr.Dataset(
        {
            "estimate": ((*per_fit, "parameter"), np.reshape(estimate, (-1, 1, 1))),
            "se": ((*per_fit, "parameter"), np.reshape(se, (-1, 1, 1))),
            "status": (per_fit, np.reshape(status, (-1, 1))),
            "truth": (("estimator", "parameter"), [[truth]]),
        }
    )


def test_measures_equal_values_worked_by_hand():
    # Four good fits, one of them without an error; one failure; one whose status was never written.
    cube = cube_of(
        [0.0, 1.0, 2.0, 5.0, 99.0, 99.0], [1.0, 0.5, 0.5, np.nan, 1, 1], [1, 1, 2, 1, 4, 0]
    )
    summary = pc.summarize(cube).squeeze()
    variance = 14 / 3
    expected = {
        "mean": (2, np.sqrt(variance / 4), 4),
        "bias": (1, np.sqrt(variance / 4), 4),
        "variance": (variance, variance * np.sqrt(2 / 3), 4),
        "empirical_se": (np.sqrt(variance), np.sqrt(variance / 6), 4),
        "rmse": (np.sqrt(4.5), np.sqrt(59 / 4) / (2 * np.sqrt(4.5)), 4),
        "model_se": (np.sqrt(0.5), np.sqrt(0.1875 / (4 * 3 * 0.5)), 3),
        "coverage": (2 / 3, np.sqrt(2 / 27), 3),
        "rejection": (2 / 3, np.sqrt(2 / 27), 3),
        "failure_rate": (0.2, np.sqrt(0.16 / 5), 5),
        "relative_bias": (1, np.sqrt(variance / 4), 4),
        "bias_eliminated_coverage": (1 / 3, np.sqrt(2 / 27), 3),
    }
    for name, values in expected.items():
        found = [summary[name + suffix].item() for suffix in ("", "_mcse", "_n")]
        assert found == pytest.approx(values), name
    assert (summary.median_bias, summary.median_abs_error) == (0.5, 1.0)
    assert pc.summarize(cube, level=0.99).coverage.item() == 1


def test_monte_carlo_errors_match_the_spread_over_studies():
    rng = np.random.default_rng(0)
    shape, dims = (1500, 400), ("study", "replication")
    cube = xr.Dataset(
        {
            "estimate": (dims, rng.normal(1.2, 0.5, shape)),
            "se": (dims, rng.uniform(0.4, 0.6, shape)),
            "status": (dims, np.where(rng.random(shape) < 0.1, 6, 1)),
            "truth": 1.0,
        }
    )
    summary = pc.summarize(cube)
    for name in (name for name in summary if name.endswith("_mcse")):
        spread = summary[name.removesuffix("_mcse")].std().item()
        assert summary[name].mean().item() == pytest.approx(spread, rel=0.08), name


def test_relative_measures_by_hand_and_over_studies():
    assert pc.summarize(cube_of([3.0, 7.0], [1, 1], [1, 1], truth=-4.0)).relative_bias == -2.25
    assert np.isnan(pc.summarize(cube_of([3.0, 7.0], [1, 1], [1, 1], truth=0.0)).relative_bias)
    shared, own = np.random.default_rng(0).normal(size=(2, 1500, 300))
    dims, status = ("study", "replication", "estimator"), np.ones((1500, 300, 2))
    status[:, :20, 0] = 6
    estimate = np.stack([shared, 2 * (shared + own / 2)], axis=-1)
    variables = {
        "estimate": (dims, estimate),
        "se": (dims, 1 + 0 * estimate),
        "status": (dims, status),
    }
    cube = xr.Dataset(variables | {"truth": 0.0}, {"estimator": ["best", "other"]})
    found = pc.summarize(cube, reference="best").sel(estimator="other")
    variances = estimate[:, 20:].var(axis=1)
    np.testing.assert_allclose(found.relative_precision, variances[:, 0] / variances[:, 1])
    assert (found.relative_precision_n == 280).all()
    spread = found.relative_precision.std().item()
    assert found.relative_precision_mcse.mean().item() == pytest.approx(spread, rel=0.08)


@pytest.mark.parametrize("status", [0, 6])
def test_no_usable_fit_gives_nan_and_a_count_of_zero(status):
    summary = pc.summarize(cube_of([1.0, 2.0], [1.0, 1.0], [status] * 2)).squeeze()
    assert np.isnan([summary.bias, summary.median_bias, summary.coverage, summary.variance]).all()
    assert summary.bias_n == 0


def test_an_unknown_truth_gives_no_coverage():
    summary = pc.summarize(cube_of([1.0, 2.0], [1.0, 1.0], [1, 1], np.nan)).squeeze()
    assert np.isnan(summary.coverage) and summary["mean"] == 1.5


def test_what_is_not_a_cube():
    with pytest.raises(pc.InputError, match="needs a cube"):
        pc.summarize(cube_of([1.0], [1.0], [1]).estimate)

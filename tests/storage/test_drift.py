"""Telling drift from chance."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from panelcube.storage.drift import against_earlier, against_published, judge

DIMS = ("units", "replication", "estimator", "parameter")


def cube_of(estimate, se=1.0, failures=0):
    """``estimate`` is (cell, replication)."""
    estimate = estimate[:, :, None, None]
    status = np.ones(estimate.shape[:3], int)
    status[0, :failures] = 4
    return xr.Dataset(
        {
            "estimate": (DIMS, estimate),
            "se": (DIMS, np.broadcast_to(se, estimate.shape)),
            "status": (DIMS[:3], status),
            "truth": (("units", *DIMS[2:]), np.zeros((len(estimate), 1, 1))),
        },
        {"units": 100 * np.arange(1, len(estimate) + 1), "estimator": ["a"], "parameter": ["x"]},
    )


def drift_between(now, then, false_alarm=0.01):
    return judge([against_earlier(now, then, "last night")], false_alarm)


def test_holm_allows_for_the_number_compared():
    def drifted(p):
        rows = pd.DataFrame({"against": "", "what": "", "ours": 0.0, "theirs": 0.0, "p": p})
        return judge([rows], 0.01).table.drifted.sum()

    assert drifted([0.004, 0.009]) == 2 and drifted([0.006, 0.009]) == 0
    assert drifted([0.004] + [0.5] * 99) == 0 and drifted([0.00009] + [0.5] * 99) == 1


def test_heavy_tails_and_unequal_sizes_raise_no_more_alarms_than_promised():
    rng = np.random.default_rng(0)
    now, then = (cube_of(rng.lognormal(0, 3, (150, n))) for n in (15, 300))
    table = drift_between(now, then).table
    assert not table.drifted.any()
    assert 0.02 < (table.p[table.what.str.match("the (mean of|spread)")] < 0.05).mean() < 0.08


@pytest.mark.parametrize(
    ("change", "what"),
    [
        (lambda x: cube_of(x + np.array([[0], [0.5]])), "the mean of x by a at units = 200"),
        (lambda x: cube_of(x * np.array([[1.6], [1]])), "the spread of x by a at units = 100"),
        (lambda x: cube_of(x, se=1.01), "the mean se of x by a at units = 100"),
        (lambda x: cube_of(x, se=np.nan), "the mean se of x by a at units = 100"),
        (lambda x: cube_of(x).assign_coords(parameter=["z"]), "the mean of x by a at units = 100"),
        (lambda x: cube_of(x, failures=20), "the failure_rate by a at units = 100"),
    ],
)
def test_each_kind_of_change_is_named(change, what):
    rng = np.random.default_rng(1)
    drift = drift_between(change(rng.normal(size=(2, 300))), cube_of(rng.normal(size=(3, 300))))
    assert drift and f"comparisons: {what} is " in str(drift) and "in last night" in str(drift)


def test_on_the_same_samples_a_small_change_shows():
    estimate = np.random.default_rng(3).normal(1, 1, (1, 50))

    def drifts(factor, seed):
        now, then = (
            cube_of(values)
            .assign_coords(replication=range(50))
            .assign_attrs(study=json.dumps({"seed": s}))
            for values, s in ((estimate * factor, seed), (estimate, 0))
        )
        return bool(drift_between(now, then))

    assert [drifts(1.02, 0), drifts(1.02, 1), drifts(1 + 1e-8, 0)] == [True, False, False]


def test_the_last_digits_of_a_constant_are_no_drift():
    constant = np.full((1, 200), 0.7)
    assert not drift_between(
        cube_of(constant * (1 + 1e-12), se=1 + 1e-12), cube_of(constant[:, :50])
    )
    assert drift_between(cube_of(constant * 1.001), cube_of(constant))


@pytest.mark.parametrize(
    ("value", "comparable", "failures", "drifts"),
    [
        ("0.05", "yes", 0, False),
        ("0.50", "yes", 0, True),
        ("0.50", "no", 0, False),
        ("0.05", "yes", 400, True),
    ],
)
def test_only_comparable_published_figures_count(value, comparable, failures, drifts):
    row = {"units": 100, "estimator": "a", "parameter": "x", "measure": "bias", "value": value}
    rows = [row | {"replications": 400, "comparable": comparable}]
    cube = cube_of(np.random.default_rng(2).normal(size=(1, 400)), failures=failures)
    cube.attrs["published"] = json.dumps({"rows": rows})
    assert bool(judge([against_published(cube)], 0.01)) == drifts

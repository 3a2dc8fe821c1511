"""Estimators that misbehave, and the places that a study is run from.

A foreign cube and a script without a main guard are in the tests of cubes and of processes.
"""

import sys
import tomllib

import numpy as np
import pytest
from support.processes import PYTHON, succeed
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc

STUDY = tomllib.loads(SMALL) | {"grid": {}, "replications": 8}
# What an estimator does, and the reason that is recorded.
FAULTS = {
    "raises": (lambda data: 1 / 0, "ZeroDivisionError: division by zero (line"),
    "exits": (lambda data: sys.exit(1), "SystemExit"),
    "none": (lambda data: None, "returned None: it must return estimates by name"),
    "unnamed": (lambda data: np.ones(2), "it must return estimates by name"),
    "text": (lambda data: {"x": "1.5"}, "'x' is not a number"),
    "array": (lambda data: {"x": np.ones(3)}, "'x' is not a number"),
    "nan": (lambda data: {"x": np.nan}, "No finite estimate of x"),
    "negative": (lambda data: {"x": (1, -1)}, "standard error of 'x' is negative"),
    "renamed": (lambda data: {"w": 1}, "had no parameter w"),
    "reseeds": (lambda data: np.random.seed(1) or {"x": 1}, "reseeded"),  # noqa: NPY002
}


def positive(data):
    return data.x.iloc[0] > 0


def test_a_fault_fails_that_fit_and_touches_no_sample_or_other_estimator(tmp_path):
    def sometimes(fault):
        def estimator(data):
            faulty = positive(data) != first
            data["y"], data.loc[:, "x"] = 0, 0.0
            return fault(data) if faulty else {"x": (1.0, 0.1)}

        return estimator

    def witness(data):
        return {"positive": positive(data), "x": data.x.sum() + np.random.rand()}  # noqa: NPY002

    others = {"witness": witness, **STUDY["estimators"]}
    alone = run_here(STUDY | {"estimators": others}, tmp_path / "alone").load()
    parity = alone.estimate.sel(estimator="witness", parameter="positive").values
    first, faulty = parity[0], parity != parity[0]
    assert faulty.any()
    estimators = {name: sometimes(fault) for name, (fault, _) in FAULTS.items()} | others
    with pytest.warns(pc.ConvergenceWarning, match=f"{faulty.sum() * len(FAULTS)} of 104 fits"):
        cube = run_here(STUDY | {"estimators": estimators}, tmp_path / "cube").load()
    assert_identical(cube.sel(estimator=alone.estimator, parameter=alone.parameter), alone)
    for name, (_, reason) in FAULTS.items():
        own = cube.sel(estimator=name, parameter="x")
        np.testing.assert_array_equal(own.status, np.where(faulty, 6, 1))
        np.testing.assert_array_equal(own.estimate, np.where(faulty, np.nan, 1))
        assert all(reason in message for message in own.message.values[faulty]), name


def test_an_estimator_that_never_works_is_announced_and_recorded(tmp_path):
    study = STUDY | {"estimators": {"broken": FAULTS["raises"][0], **STUDY["estimators"]}}
    with pytest.warns(pc.ConvergenceWarning) as caught:
        cube = run_here(study, tmp_path / "cube")
    assert "'broken' fails on the first 10 samples. ZeroDivision" in str(caught[0].message)
    assert (cube.status == [6, 1, 1]).all()


def test_an_estimate_without_an_error_counts_for_bias_and_not_for_coverage(tmp_path):
    def estimator(data):
        return {"x": (1.0, 0.1) if positive(data) else (4.0, None)}

    cube = run_here(STUDY | {"estimators": {"mine": estimator}}, tmp_path / "cube")
    summary, with_error = pc.summarize(cube).squeeze(), int((cube.estimate == 1).sum())
    assert 0 < with_error < 8
    assert (summary.bias, summary.bias_n) == (3 * (8 - with_error) / 8, 8)
    assert (summary.coverage, summary.coverage_n, summary.failure_rate) == (1, with_error, 0)


def test_a_notebook_has_a_running_event_loop_and_functions_without_a_file(tmp_path):
    code = (
        "import asyncio, panelcube as pc\n"
        "def mean(data): return {'x': data.x.mean()}\n"
        f"study = {STUDY!r} | dict(estimators=dict(mean=mean))\n"
        "async def cell(): pc.run(study, 'cube', workers=1, direct=True)\n"
        "asyncio.run(cell())\n"
    )
    succeed([*PYTHON, "-c", code], cwd=tmp_path)
    study = STUDY | {"estimators": {"mean": lambda data: {"x": data.x.mean()}}}
    assert_identical(pc.open_cube(tmp_path / "cube"), run_here(study, tmp_path / "here"))

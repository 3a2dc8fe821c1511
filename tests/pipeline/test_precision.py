"""Running each cell until it is precise enough."""

from collections import Counter

import numpy as np
import pytest
from support.studies import assert_identical, run_here

import panelcube as pc
from panelcube.flows import chunking
from panelcube.flows.plan import make_plan
from panelcube.flows.replay import replay
from panelcube.flows.runner import Resources, execute
from panelcube.flows.stages import InProcessExecutor, Stages
from panelcube.flows.study import load_study
from panelcube.storage.drift import against_earlier, judge
from panelcube.storage.precision import checkpoints, is_precise
from panelcube.storage.status import format_status
from panelcube.storage.tables import summary_notes

STUDY = {
    "replications": 220,
    "target_mcse": 0.0018,
    "source": {"design": "dynamic-logit", "periods": 4},
    "grid": {"units": [10, 80, 200]},
    "estimators": {"lpm": {"method": "lpm", "formula": "y ~ x"}},
}
CAPPED = r"1 of 3 cells hit the cap of 220 replications before the target_mcse: \(units = 10\)"
pytestmark = pytest.mark.filterwarnings("ignore:.* hit the cap")


def counts(cube):
    return (cube.status != 0).all("estimator").sum("replication").values.tolist()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return tmp_path_factory.mktemp("precision") / "cube"


@pytest.fixture(scope="module")
def cube(stored):
    with pytest.warns(pc.ConvergenceWarning, match=CAPPED):
        return run_here(STUDY, stored).load()


def test_a_cell_stops_at_the_first_checkpoint_that_meets_the_target(cube):
    assert list(checkpoints(1000)) == [100, 150, 200, 250, 300, 350, 400, 500, 600, 750, 900, 1000]
    assert counts(cube) == [220, 200, 100]
    assert cube.replications_needed.values.tolist() == [0, 200, 100]
    for count, met in {100: [0, 0, 1], 150: [0, 0, 1], 200: [0, 1, 1], 220: [0, 1, 1]}.items():
        errors = pc.summarize(cube.isel(replication=slice(count))).mean_mcse
        assert (errors <= STUDY["target_mcse"]).all(
            ["estimator", "parameter"]
        ).values.tolist() == met


def test_replay_tells_what_was_not_needed(cube, stored):
    held, spared = (replay(str(stored), [("units", "200")], r, None, None) for r in (99, 100))
    assert "the same as in the cube" in next(held.fits())
    assert "the cell met its target_mcse before it" in next(spared.fits())


def test_what_was_not_needed_is_neither_missing_nor_drift(cube, tmp_path):
    status = format_status(cube)
    assert "520 of 520 fits (100%), complete" in status and "not-run" not in status
    assert "met in 2 of 3 cells, with 100 to 200 replications. 1 of 3 cells hit the cap" in status
    assert status.split()[-4:] == ["not-needed", "lpm", "520", "140"]
    assert summary_notes(pc.summarize(cube)) == []
    assert "Incomplete" in summary_notes(pc.summarize(cube.isel(replication=slice(150))))[0]
    late, early = (cube.isel(replication=part) for part in (slice(110, None), slice(110)))
    assert str(judge([against_earlier(late, early, "before")], 0.01)).startswith("No drift in 14")


def test_the_stops_do_not_depend_on_chunks_their_order_or_a_break(cube, tmp_path, monkeypatch):
    in_order, fitted = InProcessExecutor.blocks, Counter()

    def backwards(executor, queue):
        while queue:
            for block in reversed(list(in_order(executor, queue))):
                fitted[block.chunk.cell] += block.chunk.stop - block.chunk.start
                yield block
                if fitted.total() > 330 and not fitted["break"]:
                    fitted["break"] = 1
                    raise KeyboardInterrupt

    monkeypatch.setattr(chunking.ChunkQueue, "_size", lambda queue, lane: 37)
    monkeypatch.setattr(InProcessExecutor, "blocks", backwards)
    with pytest.raises(KeyboardInterrupt):
        run_here(STUDY, tmp_path / "cube")
    assert "incomplete" in format_status(pc.open_cube(tmp_path / "cube"))
    assert_identical(run_here(STUDY, tmp_path / "cube"), cube)
    assert [fitted[cell] for cell in range(3)] == counts(cube)


def test_the_target_the_cap_and_the_grid_may_change(cube, tmp_path):
    path = tmp_path / "cube"
    loose = run_here(STUDY | {"target_mcse": 1, "grid": {"units": [80]}}, path, reps=120)
    assert counts(loose) == [100]
    assert_identical(run_here(STUDY, path), cube)
    assert run_here(STUDY, path, reps=120).replications_needed.equals(cube.replications_needed)
    execute(
        make_plan(load_study(STUDY)), path, Resources(workers=0), pytest.fail
    )  # no work is left
    assert counts(run_here(STUDY | {"target_mcse": None}, path)) == [220] * 3
    assert "Target" not in format_status(pc.open_cube(path))


def test_a_cube_never_claims_a_target_that_it_was_not_judged_by(tmp_path):
    path, study = tmp_path / "cube", STUDY | {"grid": {"units": [80]}}
    assert run_here(study | {"target_mcse": 1}, path).replications_needed == 100
    execute(make_plan(load_study(study)), path, Resources(workers=0), Stages.plan)  # and no more
    status = format_status(pc.open_cube(path))
    assert "met in 0 of 1 cell" in status and "incomplete" in status


def test_a_bootstrap_without_a_grid_stops_too(tmp_path):
    source = {"data": "cbpp", "resample": "bootstrap", "formula": "p2 ~ 1"}
    study = {"source": source, "estimators": {"lpm": {"method": "lpm"}}, "replications": 5000}
    cube = run_here(study | {"target_mcse": {"empirical_se": 0.01}}, tmp_path / "cube")
    assert counts(cube) == cube.replications_needed == 100
    assert "met in 1 of 1 cell, with 100 replications." in format_status(cube)


@pytest.mark.parametrize(
    ("converged", "targets", "verdict"),
    [
        (100, {"mean": 0.1}, True),
        (29, {"mean": 0.1}, False),
        (0, {"mean": 0.1}, False),
        (0, {"mean": 0.1, "failure_rate": 0.1}, False),
        (0, {"failure_rate": 0.1}, True),
        (100, {"coverage": 0.02}, True),
        (100, {"coverage": 0.01}, False),  # all 100 cover, which is not to say that all will
        (100, {"rejection": 0.04}, False),  # of the test, which rejects half of the time
        (100, {"relative_bias": 0.1}, None),
    ],
)
def test_an_error_that_only_looks_small_does_not_count(converged, targets, verdict):
    fits = {
        "estimate": np.linspace(-0.1, 0.1, 100)[None],
        "se": np.ones((1, 100)),
        "statistics": np.linspace(0, 0.1, 100)[None],
        "status": np.where(np.arange(100) < converged, 1, 6),
    }
    assert is_precise(fits, np.zeros(1), ("pvalue(lr)",), targets) is verdict


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target_mcse": 0}, "a number above 0"),
        ({"target_mcse": "0.01"}, "a number above 0"),
        ({"target_mcse": {"bias": True}}, "a number above 0"),
        ({"target_mcse": {}}, "is empty"),
        ({"target_mcse": {"coverag": 0.01}}, "Did you mean 'coverage'"),
        ({"replications": None}, "how many 'replications' to run, at most"),
        (
            {
                "replications": None,
                "source": {"data": "cbpp", "resample": "jackknife", "unit": "herd"},
                "grid": {},
                "estimators": {"lpm": {"method": "lpm", "formula": "p2 ~ 1"}},
            },
            "takes no target_mcse",
        ),
        (
            {
                "target_mcse": {"bias": 0.1},
                "source": {"design": lambda rng: {"y": rng.random(9), "x": rng.random(9)}},
                "grid": {},
                "estimators": {"own": lambda data: {"mean": data.y.mean()}},
            },
            "names 'bias', but the study has no true values",
        ),
    ],
)
def test_a_bad_target_is_refused(tmp_path, change, message):
    with pytest.raises(pc.InputError, match=message):
        run_here(STUDY | change, tmp_path / "cube")
    assert not list(tmp_path.iterdir())

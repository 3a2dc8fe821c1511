"""Fits that hang, swell or crash, on real workers."""

import pickle
import time
import tomllib
from contextlib import closing

import psutil
import pytest
from support.faulty import Faulty
from support.processes import alive, wait_for
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc
from panelcube.estimators.registry import METHODS
from panelcube.flows.plan import make_plan
from panelcube.flows.study import load_study
from panelcube.storage.identity import differences
from panelcube.tasks.isolation import Sandbox
from panelcube.tasks.units import Chunk


def study_with(estimators, **limits):
    study = {**tomllib.loads(SMALL), "grid": {}, "replications": 6}
    return study | {"estimators": estimators, "limits": limits}


@pytest.fixture
def arrange(tmp_path, monkeypatch):
    """Gives a cube without faults, and estimators of which the nth misbehaves on sample n."""
    monkeypatch.setitem(METHODS, "faulty", Faulty)

    def call(*faults):
        plain = {fault: {"method": "cml"} for fault in faults}
        sound = run_here(study_with(plain), tmp_path / "sound").load()
        shared = {"method": "faulty", "flag": str(tmp_path / "flag")}
        slopes = zip(faults, sound.estimate[:, 0, 0].values.tolist(), strict=False)
        return sound, {fault: shared | {"fault": fault, "slope": slope} for fault, slope in slopes}

    return call


def test_a_fit_that_hangs_or_crashes_is_recorded_and_passed_over(arrange, tmp_path, monkeypatch):
    sound, estimators = arrange("hang", "compile", "crash", "die_once")
    before = set(psutil.Process().children(recursive=True))
    with pytest.warns(pc.ConvergenceWarning, match="2 of 24 fits failed"):
        study = study_with(estimators, seconds=3)
        cube = pc.run(study, tmp_path / "cube", workers=2, direct=True).load()
    assert "stopped at its limit of 3 s" in cube.message[0, 0].item()
    assert "crashed: it ended with signal 6" in cube.message[2, 2].item()
    assert (tmp_path / "flag").exists(), "a process that is killed once does not fail its fit"
    assert cube.estimate.equals(sound.estimate.where(cube.status == 1))
    left = alive(set(psutil.Process().children(recursive=True)) - before)
    assert not [one for one in left if "resource_tracker" not in " ".join(one.cmdline())]

    # A fit that was stopped is tried again only when its limit has been raised.
    monkeypatch.setattr(Faulty, "estimate", METHODS["cml"].estimate)
    with pytest.warns(pc.ConvergenceWarning, match="2 of 24"):
        run_here(study_with(estimators, seconds=2), tmp_path / "cube")
    with pytest.warns(pc.ConvergenceWarning, match="1 of 24"):
        again = run_here(study_with(estimators), tmp_path / "cube")
    assert_identical(again.sel(estimator="hang"), sound.sel(estimator="hang"))


def test_a_fit_that_swells_is_stopped(arrange):
    sound, estimators = arrange("swell")
    plan = make_plan(load_study(study_with(estimators, memory="550 MB")))
    with closing(Sandbox(pickle.dumps(plan.job), plan.limits, available_memory=0)) as sandbox:
        block = sandbox.run(Chunk(0, 0, 6)).arrays
    assert "stopped at its limit of 0.55 GB" in block["message"][0, 0]
    assert block["status"].ravel().tolist() == [6, 1, 1, 1, 1, 1]
    assert (block["estimate"][1:] == sound.estimate[1:]).all()


def test_a_fit_that_holds_the_interpreter_ends_with_its_parent(arrange):
    plan = make_plan(load_study(study_with(arrange("hang")[1])))
    with closing(Sandbox(pickle.dumps(plan.job), plan.limits, available_memory=2**33)) as sandbox:
        child = sandbox._child
        reply = child.ask((Chunk(0, 0, 1), {}))
        wait_for(lambda: child.mark() == ((0, 0), False), 200)
        wait_for(lambda: psutil.Process(child._process.pid).cpu_percent(0.3) == 0, 200)
        child._process.stdin.close()  # as the parent's death does
        assert isinstance(reply.exception(timeout=60), EOFError)


def test_a_function_that_hangs_on_the_first_sample_is_passed_over_by_the_plan_too():
    class Shift:
        by = 1.0

    def design(rng):
        return {"y": rng.normal(size=2)}

    def mean(data, shift, stuck=None):
        if data.y[0] == stuck:
            time.sleep(3600)
        return {"mean": data.y.mean() + shift.by}

    def study(**options):
        estimators = {"own": {"method": mean, "shift": Shift(), **options}, "bad": lambda data: 1}
        study = study_with(estimators, seconds=0.5)
        return load_study(study | {"source": {"design": design}})

    with pytest.warns(pc.ConvergenceWarning, match="'bad' fails on the first 10"):
        here = make_plan(study())
    first = float(here.job.cells[0].source.draw(here.job.seed, 0).table.y[0])
    with pytest.warns(pc.ConvergenceWarning, match="'bad' fails on the first 10"):
        apart = make_plan(study(stuck=first), isolated=True).layout
    assert apart.parameters == ("mean",)
    assert differences(here.layout.study, apart.study) == [
        f"estimators.own.stuck is not set there and {first} here"
    ]


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"second": 5}, "Did you mean 'seconds'"),
        ({"seconds": 0}, "greater than 0"),
        ({"memory": "lots"}, "size of at least '500 MB'"),
        ({"memory": "4"}, "size of at least '500 MB'"),
    ],
)
def test_bad_limits_are_refused(tmp_path, limits, message):
    with pytest.raises(pc.InputError, match=message):
        run_here(study_with({"cml": {"method": "cml"}}, **limits), tmp_path / "cube")

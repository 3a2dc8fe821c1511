"""Cubes whose methods have since been corrected. An earlier `cml` is played by one that is off."""

import json
import shutil
import warnings
from contextlib import contextmanager
from dataclasses import fields, replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
import xarray as xr
import zarr
from support.processes import PANELCUBE, succeed
from support.studies import assert_identical, run_here, snapshot

import panelcube as pc
from panelcube.estimators import revisions
from panelcube.estimators.registry import METHODS
from panelcube.estimators.revisions import Correction
from panelcube.flows.runner import Resources, execute
from panelcube.flows.schedules.entries import read_entries
from panelcube.flows.schedules.history import find_drift, next_turn
from panelcube.storage import damage
from panelcube.storage.status import format_status

RELEASED = revisions.CORRECTIONS
STATIC = {"method": "cml", "formula": "y ~ x"}
STUDY = {
    "replications": 3,
    "statistics": ["llf"],
    "source": {"design": "dynamic-logit", "units": 60},
    "grid": {"periods": [4, 5]},
    "estimators": {"other": {"method": "pooled"}, "static": STATIC},
}
BOOTSTRAP = {
    "replications": 3,
    "source": {"data": "yogurt", "resample": "bootstrap", "unit": "id", "time": "t"},
    "estimators": {"static": {"method": "cml", "formula": "dannon ~ price"}},
}
OUTDATED = r"'static' has fits by revision 1 of method 'cml'.*slope was off.*--recompute static"
MIXED = "'static' mixes fits by revisions 1 and 2"


@pytest.fixture(autouse=True)
def corrected(monkeypatch):
    monkeypatch.setattr(revisions, "CORRECTIONS", (Correction("cml", 2, "the slope was off"),))
    monkeypatch.setattr(damage, "SECONDS_TRUSTED", 0)


@contextmanager
def earlier_release():
    estimate = METHODS["cml"].estimate

    def off(method, panel):
        found = estimate(method, panel)
        return replace(found, params=found.params + 1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(revisions, "CORRECTIONS", ())
        patch.setattr(METHODS["cml"], "estimate", off)
        yield


def old_cube(study, path):
    with earlier_release():
        return run_here(study, path).load()


def record(path):
    return json.loads(pc.open_cube(path).attrs["revisions"])


def assert_fresh(cube, fresh):
    xr.testing.assert_identical(cube.drop_vars("seconds"), fresh.drop_vars("seconds"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cube"


def test_each_methods_corrections_are_numbered_in_turn_and_can_be_judged():
    for name, method in METHODS.items():
        own = [one for one in RELEASED if one.method == name]
        assert [one.revision for one in own] == list(range(2, 2 + len(own)))
        defaults = {field.name: field.default for field in fields(method)}
        assert all(one.applies(defaults | {"formula": "y ~ x"}) in (True, False) for one in own)
    assert {one.method for one in RELEASED} <= set(METHODS)


def test_a_complete_cube_is_named_as_outdated_and_left_alone(path):
    old_cube(STUDY, path)
    before = snapshot(path)
    with pytest.warns(pc.DataWarning, match=OUTDATED) as said:
        cube = run_here(STUDY, path)
    assert len(said) == 1 and snapshot(path) == before
    assert "has fits by revision 1" in format_status(cube)
    assert pc.summarize(cube).mean_n.max() == 3


def test_going_on_is_remembered_until_the_estimator_is_recomputed(path, tmp_path, cli):
    old = old_cube(STUDY, path)
    with pytest.warns(pc.DataWarning, match=OUTDATED):
        mixed = run_here(STUDY, path, reps=5).load()
    assert record(path) == {"other": [1], "static": [1, 2]}
    assert mixed.isel(replication=slice(3)).equals(old)
    with pytest.warns(pc.DataWarning, match=MIXED):
        run_here(STUDY, path, reps=5)
    with pytest.warns(pc.DataWarning, match=f"{MIXED}.* pools them"):
        pc.summarize(path)
    pc.summarize(mixed.sel(estimator="other"))
    for command in ("status", "summary", "replay --where periods=4 --replication 0"):
        assert MIXED in cli(f"{command} cube").out
    assert MIXED not in cli("summary cube --where estimator=other").out

    cube = run_here(STUDY, path, recompute="static")  # all five, though the study asks for three
    assert_fresh(cube, run_here(STUDY, tmp_path / "fresh", reps=5))
    assert cube.sel(estimator="other").equals(mixed.sel(estimator="other"))
    assert "revision" not in format_status(cube)
    before = snapshot(path)
    run_here(STUDY, path, recompute=True)
    assert snapshot(path) == before


def test_growing_mixes_only_an_estimator_that_gains_fits(path, tmp_path):
    old_cube(STUDY, path)
    wider = STUDY | {"estimators": {"new": STATIC} | STUDY["estimators"]}
    with pytest.warns(pc.DataWarning, match=OUTDATED):
        run_here(wider, path)
    assert record(path) == {"new": [2], "other": [1], "static": [1]}
    longer = wider | {"grid": {"periods": [3, 4, 5]}}
    with pytest.warns(pc.DataWarning, match=OUTDATED):
        run_here(longer, path)
    assert record(path) == {"new": [2], "other": [1], "static": [1, 2]}
    longest = wider | {"grid": {"periods": [6, 3, 4, 5]}}
    assert_fresh(run_here(longest, path, recompute=["static"]), run_here(longest, tmp_path / "new"))


def test_a_correction_applies_only_under_its_options(tmp_path, monkeypatch):
    only_robust = Correction("cml", 2, "the slope was off", lambda given: given["vcov"] == "robust")
    monkeypatch.setattr(revisions, "CORRECTIONS", (only_robust,))
    plain, both = (STUDY | {"grid": {"vcov": kinds}} for kinds in (["model"], ["model", "robust"]))
    old_cube(plain, tmp_path / "plain")
    run_here(both, tmp_path / "plain")
    run_here(both, tmp_path / "plain", reps=4)
    assert record(tmp_path / "plain")["static"] == [2]
    old_cube(both, tmp_path / "both")
    with pytest.warns(pc.DataWarning, match=OUTDATED):
        run_here(both, tmp_path / "both")


@pytest.mark.filterwarnings("ignore:Too short")
@pytest.mark.parametrize("scheme", ["bootstrap", "split-panel"])
def test_recomputing_renews_the_fit_to_the_full_data(path, tmp_path, scheme):
    study = BOOTSTRAP | {"source": BOOTSTRAP["source"] | {"resample": scheme}}
    study["replications"] = 3 if scheme == "bootstrap" else None
    old, fresh = old_cube(study, path), run_here(study, tmp_path / "fresh")
    assert not old.truth.equals(fresh.truth)
    assert_fresh(run_here(study, path, recompute=True), fresh)


@pytest.mark.parametrize("cause", ["growth", "repair"])
def test_a_new_fit_to_the_full_data_beside_old_resamples_is_a_mixture(path, cause):
    old_cube(BOOTSTRAP, path)
    estimators = dict(BOOTSTRAP["estimators"])
    if cause == "growth":
        estimators["other"] = {"method": "pooled", "formula": "dannon ~ price"}
    else:
        (path / "truth/c/0/0").unlink()
    with warnings.catch_warnings(action="ignore", category=pc.DataWarning):
        run_here(BOOTSTRAP | {"estimators": estimators}, path)
    assert record(path)["static"] == [1, 2]


def test_a_target_is_judged_again_by_the_new_fits(path, tmp_path):
    study = STUDY | {"replications": 150, "target_mcse": 1.0, "grid": {"periods": [5]}}
    old_cube(study, path)
    assert_fresh(run_here(study, path, recompute=True), run_here(study, tmp_path / "fresh"))


@pytest.mark.parametrize("study", [STUDY, BOOTSTRAP])
def test_a_kill_at_any_stage_of_recomputing_never_passes_old_fits_for_new(study, path, tmp_path):
    """The folder is copied as a kill would leave it, before each write that matters."""
    old, fresh = old_cube(study, path), run_here(study, tmp_path / "fresh").load()
    store_set, kills = zarr.storage.LocalStore.set, []

    async def copy_and_set(store, key, value):
        if key.startswith(("status", "truth", "zarr.json", "se/c/0")) and len(kills) < 9:
            kills.append(tmp_path / str(len(kills)))
            shutil.copytree(path, kills[-1], ignore=shutil.ignore_patterns("*.partial"))
        await store_set(store, key, value)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", copy_and_set)
        run_here(study, path, recompute="static")
    assert {record(killed)["static"][0] for killed in kills} == {1, 2}
    others = {"estimator": old.estimator != "static"}
    for killed in kills[1::2]:
        unasked = shutil.copytree(killed, killed.with_suffix(".unasked"))
        with warnings.catch_warnings(record=True, action="always") as said:
            cube = run_here(study, unasked)
        assert (
            (record(unasked)["static"] == [2]) == (not said) == cube.estimate.equals(fresh.estimate)
        )
        assert said or cube.truth.equals(fresh.truth)
        cube = run_here(study, killed, recompute="static")
        assert_fresh(cube, fresh)
        assert cube.isel(others).equals(old.isel(others))


def test_a_cube_of_a_later_revision_is_not_mixed_silently_either(path, monkeypatch):
    run_here(STUDY, path)
    monkeypatch.setattr(revisions, "CORRECTIONS", ())
    with pytest.warns(pc.DataWarning, match="revision 2 of method 'cml'.* a later release"):
        run_here(STUDY, path, reps=4)
    assert record(path)["static"] == [1, 2]


def test_a_function_of_the_users_has_no_revision(path):
    def cml(data):
        return {"mean": data.y.mean()}

    study = STUDY | {"estimators": {"own": cml}, "statistics": []}
    old_cube(study, path)
    run_here(study, path, reps=4)
    assert record(path) == {}


@pytest.mark.filterwarnings("ignore:The cube .* was begun with")
def test_a_cube_without_a_record_is_of_revision_1(path):
    original = Path(__file__).parents[1] / "data" / "cube-format-1"
    shutil.copytree(original, path)
    study = {"seed": 7, "replications": 4, "grid": {"periods": [3, 5]}}
    study["source"] = {"design": "dynamic-logit", "units": 120}
    study["estimators"] = {"pcml": {"method": "pcml"}, "static": STATIC}
    with pytest.warns(pc.DataWarning, match=OUTDATED):
        run_here(study, path)
    cube = run_here(study, path, recompute="static")
    assert record(path) == {"pcml": [1], "static": [2]}
    assert cube.sel(estimator="pcml").equals(pc.open_cube(original).sel(estimator="pcml"))


@pytest.mark.parametrize(
    ("given", "message"), [("statik", "Did you mean 'static'"), (1, "takes an estimator's label")]
)
def test_what_cannot_be_recomputed_is_refused(path, given, message):
    with pytest.raises(pc.InputError, match=message):
        run_here(STUDY, path, recompute=given)
    assert not path.exists()


def test_resample_finds_its_cube_again_and_takes_the_flag(cli):
    line = "resample yogurt 'dannon ~ price' --method cml --unit id --reps 3 --workers 0 --direct"
    with earlier_release():
        before = cli(f"{line} --json").out
    done = cli(f"{line} --json")
    assert done.out == before and "--recompute cml" in done.err
    done = cli(f"{line} --json --recompute cml")
    assert done.out == cli(f"{line} --json --out fresh").out != before


def test_the_flow_recomputes_a_released_correction_on_a_worker(path, tmp_path, monkeypatch):
    """In processes of their own, which know only the real corrections."""
    study = tmp_path / "study.toml"
    study.write_text(
        "replications = 2\n[source]\ndesign = 'sector-probit'\nsectors = 2\nfirms = 20\n"
        "regions = 40\n[estimators]\nmean-field = {method = 'em'}\nplain = {method = 'pooled', "
        "formula = 'y ~ x'}"
    )
    monkeypatch.setattr(revisions, "CORRECTIONS", ())
    before = run_here(study, path).load()
    succeed([*PANELCUBE, "run", study, "--out", path, "--workers", 1, "--recompute", "mean-field"])
    after = pc.open_cube(path)
    assert record(path)["mean-field"] > [1]
    assert_identical(after, before)
    assert (after.seconds == before.seconds).all("replication").values.tolist() == [False, True]


@pytest.fixture
def take_turn(tmp_path):
    def call(day, settings=""):
        (tmp_path / "study.toml").write_text(
            "replications = 30\n[source]\ndesign = 'dynamic-logit'\nunits = 100\n"
            "[estimators.static]\nmethod = 'cml'\nformula = 'y ~ x'"
        )
        (tmp_path / "at.toml").write_text(f"[studies.n]\nstudy = 'study.toml'\n{settings}")
        entry = read_entries(tmp_path / "at.toml")["n"]
        turn = next_turn("n", entry, datetime(2030, 1, day, tzinfo=UTC))
        here = Resources(workers=0, direct=True, progress=False)
        execute(turn.plan, turn.cube, here, recompute=entry.recompute)
        return find_drift(turn)

    return call


def test_the_drift_of_a_dated_cube_names_the_correction_once(take_turn):
    with earlier_release():
        take_turn(1)
    drift = take_turn(2)
    assert drift and str(drift).endswith("'static' was corrected meanwhile: the slope was off.")
    assert str(take_turn(3)) == "No drift in 4 comparisons."


def test_a_standing_cube_says_that_it_is_mixed_until_its_schedule_recomputes(take_turn):
    with earlier_release():
        take_turn(1, "standing = true")
    with pytest.warns(pc.DataWarning, match=OUTDATED):
        drift = take_turn(2, "standing = true")
    assert drift and MIXED in str(drift) and "recompute = true" in str(drift)
    assert str(take_turn(3, "standing = true\nrecompute = true")) == "No drift in 4 comparisons."


def test_an_object_store_is_recomputed_too(tmp_path):
    old_cube(BOOTSTRAP, "memory://b/c.zarr")
    with pytest.warns(pc.DataWarning):
        run_here(BOOTSTRAP, "memory://b/c.zarr", reps=4)
    assert record("memory://b/c.zarr") == {"static": [1, 2]}
    assert_fresh(
        run_here(BOOTSTRAP, "memory://b/c.zarr", recompute=True),
        run_here(BOOTSTRAP, tmp_path / "f", reps=4),
    )


def test_the_report_names_an_outdated_estimator(path, cli):
    old_cube(STUDY, path)
    cli("report cube")
    assert "revision 1" in Path("cube.html").read_text()

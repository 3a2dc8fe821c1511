"""Studies that gain grid values and estimators."""

import shutil

import pytest
import xarray as xr
import zarr
from support.studies import run_here, snapshot

import panelcube as pc
from panelcube.storage import damage

STATIC = {"method": "cml", "formula": "y ~ x"}
BEFORE = {
    "replications": 3,
    "statistics": ["llf"],
    "source": {"design": "dynamic-logit", "units": 60},
    "grid": {"periods": [5]},
    "estimators": {"static": STATIC},
}
AFTER = BEFORE | {
    "grid": {"periods": [4, 5]},
    "estimators": {"lagged": {"method": "pooled"}, "static": STATIC},
}


@pytest.fixture(autouse=True)
def no_pause(monkeypatch):
    monkeypatch.setattr(damage, "SECONDS_TRUSTED", 0)


@pytest.fixture(scope="module")
def cubes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("growth")
    return folder, *(run_here(s, folder / n).load() for n, s in (("old", BEFORE), ("new", AFTER)))


@pytest.fixture
def path(cubes, tmp_path):
    return shutil.copytree(cubes[0] / "old", tmp_path / "cube")


def assert_grown(cube, old, fresh):
    """The same as a fresh cube. No old fit was run again, or its time would differ."""
    xr.testing.assert_identical(cube.drop_vars("seconds"), fresh.drop_vars("seconds"))
    assert cube.seconds.sel(old.seconds.coords).equals(old.seconds)


def test_new_values_and_estimators_may_come_first_and_bring_parameters(cubes, path):
    _, old, fresh = cubes
    assert list(old.parameter) == ["x"] and list(fresh.parameter) == ["Intercept", "x", "lag(y)"]
    assert_grown(run_here(AFTER, path), old, fresh)
    files = [{file.relative_to(top) for file in snapshot(top)} for top in (path, cubes[0] / "new")]
    assert files[0] == files[1]


def test_a_new_estimator_may_read_other_columns_while_replications_are_added(tmp_path):
    source = {"data": "yogurt", "resample": "bootstrap", "unit": "id", "time": "t"}
    first = {"a": {"method": "cml", "formula": "dannon ~ price"}}
    second = {"b": {"method": "cml", "formula": "dannon ~ featured"}}
    old = run_here({"source": source, "estimators": first}, tmp_path / "cube", reps=2).load()
    larger = {"source": source, "estimators": second | first, "replications": 3}
    assert_grown(run_here(larger, tmp_path / "cube"), old, run_here(larger, tmp_path / "fresh"))


def test_growing_with_fewer_replications_keeps_the_old_ones_and_says_what_is_missing(cubes, path):
    with pytest.warns(pc.DataWarning, match="asked for 2, so it is still incomplete.* --reps 3"):
        run_here(AFTER, path, reps=2)
    assert_grown(run_here(AFTER, path), *cubes[1:])


def test_true_is_not_the_grid_value_1(tmp_path):
    study = {"replications": 1, "source": {"design": lambda rng, on: {"y": rng.random(2)}}}
    study["estimators"] = {"mean": lambda data: data.mean()}
    run_here(study | {"grid": {"on": [1]}}, tmp_path / "cube")
    with pytest.raises(pc.InputError, match=r"grid.on is \[1\] there and \[false, true\] here"):
        run_here(study | {"grid": {"on": [False, True]}}, tmp_path / "cube")


def test_a_new_estimator_may_bring_statistics(tmp_path):
    study = {"replications": 2, "statistics": ["tests", "llf"]}
    study["source"] = {"design": "endogenous-dummy", "units": 200}
    first, second = {"a": {"method": "selection-lpm"}}, {"b": {"method": "selection"}}
    old = run_here(study | {"estimators": first}, tmp_path / "cube").load()
    study["estimators"] = second | first
    fresh = run_here(study, tmp_path / "fresh")
    assert fresh.sizes["statistic"] > old.sizes["statistic"]
    assert_grown(run_here(study, tmp_path / "cube"), old, fresh)


def test_a_fit_that_found_no_place_for_its_parameter_is_run_again(tmp_path):
    def design(rng):
        return {"y": rng.normal(size=2)}

    def fickle(data):
        return {"up" if data.y[0] > 0 else "down": data.y[1]}

    def both(data):
        return {"up": 0.0, "down": 0.0}

    study = {"replications": 8, "source": {"design": design}, "estimators": {"fickle": fickle}}
    with pytest.warns(pc.ConvergenceWarning, match="of 8 fits failed"):
        run_here(study, tmp_path / "cube")
    study["estimators"]["both"] = both
    assert (run_here(study, tmp_path / "cube").status == 1).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"source": {"design": "dynamic-logit", "units": 61}}, "source.units is 60 there"),
        ({"estimators": {"static": STATIC | {"vcov": "robust"}, "b": STATIC}}, "static.vcov"),
        ({"grid": {"periods": [4, 6]}}, r"grid.periods is \[5\] there.* but not lose any"),
        ({"grid": {"periods": [4, 5], "gamma": [0.5]}}, "grid.gamma is not set there"),
        ({"statistics": ["llf", "seconds"]}, "statistics is"),
    ],
)
def test_growing_is_no_cover_for_a_change(path, change, message):
    before = snapshot(path.parent)
    with pytest.raises(pc.InputError, match=f"belongs to another study: .*{message}"):
        run_here(AFTER | change, path)
    assert snapshot(path.parent) == before


def test_a_kill_at_any_stage_of_growing_loses_nothing(cubes, path, tmp_path, monkeypatch):
    """The folder is copied as a kill would leave it, at one change of each kind."""
    kills = {}

    def watch(verb):
        change = getattr(zarr.storage.LocalStore, verb)

        async def copy_and_change(store, key, *content):
            kind = (verb, store.root.name, key if key.startswith(("zarr", "ready", ".")) else "")
            seen = sum(one[:3] == kind for one in kills)
            if seen < 2 and (kind[2] or key in ("se", "status/dense", "se/c/1/0/0/0")):
                kills[*kind, seen] = tmp_path / str(len(kills))
                shutil.copytree(
                    path, kills[*kind, seen], ignore=shutil.ignore_patterns("*.partial")
                )
            await change(store, key, *content)

        patch.setattr(zarr.storage.LocalStore, verb, copy_and_change)

    with monkeypatch.context() as patch:
        for verb in ("set", "delete", "delete_dir"):
            watch(verb)
        run_here(AFTER, path)
    assert len(kills) >= 10
    staged = [killed for killed in kills.values() if (killed / ".growing/ready").exists()]
    assert staged
    for killed in staged:
        before = snapshot(killed)
        with pytest.raises(pc.InputError, match=r"Nothing was changed\. Run the study that was"):
            run_here(BEFORE, killed)
        assert snapshot(killed) == before
    for killed in kills.values():
        assert_grown(run_here(AFTER, killed), *cubes[1:])
        assert not (killed / ".growing").exists()


def test_a_cube_that_was_open_does_not_show_the_wrong_cell(path):
    opened = pc.open_cube(path)
    run_here(AFTER, path)
    with pytest.raises(pc.RunError, match="has grown since it was opened"):
        opened.status.load()


def test_a_damaged_cube_is_repaired_as_it_grows(cubes, path):
    (path / "estimate/c/0/0/0/0").unlink()
    (path / "parameter/c/0").unlink()
    with pytest.warns(pc.DataWarning, match="2 damaged blocks"):
        assert run_here(AFTER, path).estimate.equals(cubes[2].estimate)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("along", ["replication", "periods"])
def test_a_users_own_array_is_never_lost(path, along):
    group = zarr.open_group(path, use_consolidated=False)
    group.create_array("notes", shape=group[along].shape, dtype="i8", dimension_names=[along])[
        :
    ] = 7
    group.attrs["author"] = "me"
    zarr.consolidate_metadata(path)
    if along == "periods":
        with pytest.raises(pc.InputError, match=r"cannot grow along periods.* 'notes' of your own"):
            run_here(AFTER, path)
    else:
        run_here(AFTER, path)
    assert (pc.open_cube(path).notes == 7).all() and pc.open_cube(path).author == "me"

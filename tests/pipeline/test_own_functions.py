"""A user's own design and estimator."""

import random
import sys
import threading
import tomllib
from random import uniform

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm
from support import processes
from support.processes import PYTHON, background, succeed
from support.studies import SMALL, assert_identical, run_here, snapshot

import panelcube as pc
from panelcube.tasks.seeds import sample_stream


def normal(rng, n=30, slope=1.0):
    x = rng.normal(size=n)
    return {"x": x, "y": slope * x + rng.normal(size=n)}, {"x": slope}


def study_of(design=normal, grid=None, source=None, **estimators):
    return {
        "replications": 4,
        "source": {"design": design, "formula": "y ~ x", "family": "gaussian", **(source or {})},
        "grid": grid or {},
        "estimators": estimators or {"ours": {"method": "pooled"}},
    }


def test_a_replication_is_the_estimator_on_the_designs_sample(tmp_path):
    def ols(data, formula, n, scale=1):
        assert len(data) == n
        return smf.ols(formula, data.assign(y=scale * data.y)).fit()

    grid = {"n": [20, 40], "scale": [1, 3]}
    study = study_of(grid=grid, source={"slope": 2}, theirs=ols, ours={"method": "pooled"})
    cube = run_here(study, tmp_path / "cube").load()
    sample, _ = normal(sample_stream(0, {"design": "normal", "n": 40, "slope": 2}, 3), 40, 2)
    stored = cube.sel(n=40, scale=3, replication=3, estimator="theirs")
    np.testing.assert_allclose(stored.estimate, 3 * np.polyfit(sample["x"], sample["y"], 1)[::-1])
    np.testing.assert_array_equal(stored.truth, [np.nan, 2])
    for values in (cube.estimate.sel(scale=1), cube.se.sel(scale=1)):
        np.testing.assert_allclose(*values.transpose("estimator", ...))


def test_an_estimator_of_ones_own_on_a_bundled_design(tmp_path):
    study = tomllib.loads(SMALL) | {"replications": 2}
    study["estimators"]["mine"] = lambda data, formula, unit, time: pc.fit(
        formula, data, "pcml", unit=unit, time=time
    )
    cube = run_here(study, tmp_path / "cube")
    assert_identical(cube.sel(estimator="mine"), cube.sel(estimator="pcml"))


def test_every_form_of_answer(tmp_path):
    answers = {
        "pairs": lambda data: {"x": (2, 0.5)},
        "two dicts": lambda data: ({"x": 2}, {"x": np.float32(0.5)}),
        "two series": lambda data: (pd.Series({"x": 2}), pd.Series({"z": 9, "x": 0.5})),
        "no errors": lambda data: pd.Series({"x": 2.0}),
    }
    first = run_here(study_of(**answers), tmp_path / "cube").isel(replication=0, parameter=0)
    assert (first.estimate == 2).all()
    np.testing.assert_array_equal(first.se, [0.5, 0.5, 0.5, np.nan])


def test_global_generators_are_seeded_for_each_call_and_then_restored(tmp_path):
    def design(rng):
        return {"x": norm.rvs(size=5) + uniform(0, 1)}

    def noisy(data, rng):
        return {"x": data.x[0], "a": rng.random(), "b": np.random.rand(), "c": random.random()}  # noqa: NPY002

    before = (np.random.get_state()[1].tolist(), random.getstate())  # noqa: NPY002
    cubes = [run_here(study_of(design, noisy=noisy), tmp_path / name) for name in "ab"]
    assert (np.random.get_state()[1].tolist(), random.getstate()) == before  # noqa: NPY002
    assert_identical(*cubes)
    assert len(np.unique(cubes[0].estimate)) == 4 * 4


def test_a_sample_that_cannot_be_drawn_fails_its_fits_and_is_not_drawn_again(tmp_path):
    def fragile(rng):
        if (luck := rng.random()) < 0.3:
            raise ValueError("unlucky")
        return {"luck": [luck]}

    luck = np.array([sample_stream(0, {"design": "fragile"}, r).random() for r in range(12)])
    with pytest.warns(pc.ConvergenceWarning, match=f"{sum(luck < 0.3)} of 12 fits failed"):
        cube = run_here(study_of(fragile, mean=lambda data: data.mean()), tmp_path / "a", reps=12)
    np.testing.assert_array_equal(cube.estimate.squeeze(), np.where(luck < 0.3, np.nan, luck))
    assert "raised ValueError: unlucky (line" in cube.message.values[luck.argmin(), 0]


@pytest.mark.parametrize("scheme", ["bootstrap", "jackknife", "split-panel"])
def test_resampling_an_estimator_of_ones_own(yogurt, tmp_path, scheme):
    def mine(data):
        return pc.fit("dannon ~ price", data, "cml", unit="id", time="t")

    yogurt.query("id < 16").to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    source = {"data": tmp_path / "a.csv", "decimal": ",", "unit": "id", "time": "t"}
    estimators = {"mine": mine, "cml": {"method": "cml", "formula": "dannon ~ price"}}
    study = {"source": source | {"resample": scheme}, "estimators": estimators}
    cube = run_here(study, tmp_path / "cube", reps=5 if scheme == "bootstrap" else None)
    for values in (cube.estimate, cube.se, cube.truth):
        np.testing.assert_allclose(*values.transpose("estimator", ...), rtol=1e-10)


def test_a_resampled_file_keeps_its_codes_and_the_order_of_its_dates(tmp_path):
    def look(data):
        return {"first": data.x[0], "codes": data.code.nunique()}

    rows = [("01/11/2020", 1, "01"), ("01/12/2020", 2, "1"), ("01/01/2021", 3, "001")]
    table = pd.DataFrame([(unit, *row) for unit in range(5) for row in rows])
    table.to_csv(tmp_path / "a.csv", header=["id", "t", "x", "code"], index=False)
    source = {"data": tmp_path / "a.csv", "resample": "bootstrap", "unit": "id", "time": "t"}
    study = {"replications": 2, "source": source, "estimators": {"look": look}}
    with pytest.raises(pc.InputError, match="date_order='dmy' or date_order='mdy'"):
        run_here(study, tmp_path / "cube")
    cube = run_here(study | {"source": source | {"date_order": "dmy"}}, tmp_path / "cube")
    assert cube.truth.squeeze().to_series().to_dict() == {"first": 1, "codes": 3}


def test_seeding_pythons_generator_fails_the_fit(tmp_path):
    def sometimes(data):
        if data.x[0] > 0:
            random.seed(1)
        return {"x": 1.0}

    seed = random.seed
    with pytest.warns(pc.ConvergenceWarning, match="fits failed"):
        cube = run_here(study_of(mine=sometimes), tmp_path / "cube", reps=8)
    first = [sample_stream(0, {"design": "normal"}, r).normal() for r in range(8)]
    assert ["reseeded" in text for text in cube.message.values.ravel()] == [x > 0 for x in first]
    assert random.seed is seed


def test_a_module_of_ones_own_is_not_imported_inside_a_function(tmp_path, monkeypatch):
    def mine(data):
        import late_helper

        return {"x": late_helper.VALUE}

    (tmp_path / "late_helper.py").write_text("VALUE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(pc.InputError, match="'late_helper' is imported inside 'mine'"):
        run_here(study_of(mine=mine), tmp_path / "cube")


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (study_of(lambda: {}), "must take a random generator first"),
        (study_of(lambda rng, n: {}), "needs the argument 'n'"),
        (study_of(source={"slop": 1}), "Unknown argument 'slop'.*Did you mean 'slope'"),
        (study_of(grid={"m": [1]}), "Unknown grid axis 'm'"),
        (study_of(lambda rng, se: {}, grid={"se": [1]}), "has its own 'se'"),
        (study_of(lambda rng: 1 / 0), "raised ZeroDivisionError"),
        (study_of(lambda rng: rng.random(3)), "must return a table.*not ndarray"),
        (study_of(lambda rng: {"x": [1], "y": [1, 2]}), "make no table"),
        (study_of(lambda rng: ({"x": [1]}, [1])), "true values as numbers by parameter name"),
        (study_of(lambda rng: (normal(rng)[0], {"x": rng.random()})), "must not vary"),
        (study_of(lambda rng: normal(np.random.default_rng())), "different samples for one seed"),
        (study_of(lambda rng: normal(np.random.default_rng(1))), "same sample every time"),
        (
            study_of(lambda rng: {"x": pd.Series([1], [5]), "y": pd.Series([1])}),
            "different indexes",
        ),
        (study_of(lambda rng: LOCK), "cannot be sent to workers"),
        (study_of(mine={"method": lambda data, k=1: 1, "kk": 2}), "'mine': Unknown argument 'kk'"),
        (study_of(mine=lambda data: __import__("absent")), "No module named 'absent'. Install"),
        (study_of("absent:f"), "There is no module 'absent' in"),
        (study_of("numpy:meen"), "Unknown function 'meen'.*Did you mean 'mean'"),
        (study_of("a b:f"), "name a function as my_module:function"),
    ],
)
def test_what_is_wrong_is_said_before_anything_is_written(tmp_path, study, message):
    with pytest.raises(pc.InputError, match=message):
        run_here(study, tmp_path / "cube")
    assert not list(tmp_path.iterdir())


def test_a_generator_that_every_worker_would_copy_warns(tmp_path):
    shared = np.random.default_rng(1)
    with pytest.warns(pc.DataWarning, match="generator that was made outside it"):
        run_here(study_of(mine=lambda data: {"x": shared.random()}), tmp_path / "cube")


def test_true_values_under_other_names_warn(tmp_path):
    with pytest.warns(pc.DataWarning, match="true values for x, but the estimates are named slope"):
        run_here(study_of(mine=lambda data: {"slope": 1}), tmp_path / "cube")


PROJECT = {
    "study.toml": """
replications = 4
[source]
design = "my_module:draw"
[estimators.mean]
method = "my_module:estimate"
""",
    "my_module.py": '''
import dataclasses, functools
import numpy as np
from scipy.stats import norm
import helpers

SPREAD = np.array([2.0])
UNUSED = 1

@dataclasses.dataclass
class Shift:
    by: float
    def __call__(self, values):
        return values + self.by + norm.cdf(0)

@functools.cache
def size():
    return 20

def draw(rng, shift=Shift(0.5)):
    """Normal."""
    return {name: shift(SPREAD * rng.normal(size=size())) for name in sorted({"y", "z"})}

def estimate(data):
    return {"mean": helpers.centre(data.y)} if "y" in {"y", "z", "w"} else None
''',
    "helpers.py": "def centre(y):\n    return y.mean()\n\ndef unused():\n    return 1\n",
}


@pytest.fixture
def project(tmp_path):
    (tmp_path / "project").mkdir()
    for name, text in PROJECT.items():
        (tmp_path / "project" / name).write_text(text)
    return tmp_path / "project"


def edit(project, old, new):
    [name] = [name for name, text in PROJECT.items() if old in text]
    (project / name).write_text((project / name).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "owner"),
    [
        ("rng.normal", "rng.gumbel", "source"),
        ("[2.0]", "[3.0]", "source"),
        ("return 20", "return 21", "source"),
        ("Shift(0.5)", "Shift(0.6)", "source"),
        ("values + self.by", "values - self.by", "source"),
        ("data.y", "data.z", "estimators.mean"),
        ("y.mean()", "y.max()", "estimators.mean"),
    ],
)
def test_an_edit_is_noticed_on_resume(project, tmp_path, old, new, owner):
    run_here(project / "study.toml", tmp_path / "cube", reps=1)
    before = snapshot(tmp_path / "cube")
    edit(project, old, new)
    with pytest.raises(pc.InputError, match=rf"study: the function of {owner}, or .* edited\. No"):
        run_here(project / "study.toml", tmp_path / "cube")
    assert snapshot(tmp_path / "cube") == before


def test_changes_that_cannot_matter_are_not_edits(project, tmp_path):
    whole = run_here(project / "study.toml", tmp_path / "whole")
    run_here(project / "study.toml", tmp_path / "cube", reps=2)
    edit(project, '"""Normal."""', "# a comment\n")
    edit(project, "UNUSED = 1", "UNUSED = 2\n\n")
    edit(project, "return 1\n", "return 2\n")
    edit(project, "centre(data.y)", "centre(\n        data.y\n    )")
    moved = project.rename(tmp_path / "moved")
    assert_identical(run_here(moved / "study.toml", tmp_path / "cube"), whole)
    assert not {"my_module", "helpers"} & set(sys.modules)


def test_a_fit_that_a_design_reads_is_known_by_its_estimates(yogurt, tmp_path):
    def design_from(fit):
        return lambda rng: {"y": fit.simulate(seed=int(rng.integers(2**30)))}

    fit = pc.fit("dannon ~ price + (1|id)", yogurt, "laplace")
    run_here(study_of(design_from(fit), mean=lambda data: data.mean()), tmp_path / "cube", reps=1)
    fit.predict()  # fills its caches
    run_here(study_of(design_from(fit), mean=lambda data: data.mean()), tmp_path / "cube", reps=2)
    other = design_from(pc.fit("dannon ~ price + (1|id)", yogurt[1:], "laplace"))
    with pytest.raises(pc.InputError, match="has been edited"):
        run_here(study_of(other, mean=lambda data: data.mean()), tmp_path / "cube")


def test_a_module_that_runs_the_study_when_imported_is_told_what_to_add(project, tmp_path):
    edit(project, "UNUSED = 1", f"import panelcube; panelcube.run({str(project / 'study.toml')!r})")
    with pytest.raises(pc.InputError, match=r"'my_module' runs a study when it is imp.*__main__"):
        run_here(project / "study.toml", tmp_path / "cube")


def test_functions_reach_workers_that_cannot_see_their_files(project, tmp_path):
    """Another process resumes the cube, so the digests agree between processes too."""
    expected = run_here(project / "study.toml", tmp_path / "here")
    run_here(project / "study.toml", tmp_path / "remote", reps=1)
    address = f"tcp://127.0.0.1:{processes.free_port()}"
    scheduler = [*PYTHON, "-m", "distributed.cli.dask_scheduler", "--host", address]
    scheduler += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*PYTHON, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
    worker += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    script = (
        f"{PROJECT['my_module.py']}\nimport panelcube as pc\n"
        "study = dict(replications=4, source={'design': draw}, estimators={'mean': estimate})\n"
        f"pc.run(study, '../script', scheduler={address!r}, direct=True)\n"
        f"pc.run('study.toml', '../remote', scheduler={address!r}, direct=True)\n"
    )
    (project / "script.py").write_text(script)
    with background(scheduler, cwd=tmp_path), background(worker, cwd=tmp_path):
        succeed([sys.executable, "script.py"], cwd=project)
    for name in ("script", "remote"):
        assert_identical(pc.open_cube(tmp_path / name), expected)

"""What must not change a fit, under seeded random changes: for every method."""

import zlib

import numpy as np
import pandas as pd
import pytest
from support.cases import cases, every_case


@pytest.fixture
def rng(request):
    """Each property meets each method with draws of its own, the same in every run."""
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


@every_case
def test_row_order(case, rng):
    case.assert_same(case.fit(case.data.sample(frac=1, random_state=rng)))


@every_case
def test_id_labels(case, rng):
    data = case.data
    labels = rng.permutation(250)[data.id] * 7 - 99
    ids = labels if rng.random() < 0.5 else [f"unit {label}" for label in labels]
    case.assert_same(case.fit(data.assign(id=ids)), reordered=True)


@every_case
@pytest.mark.parametrize("change", ["times 1e6", "plus 2000", "any small factor"])
def test_the_units_of_a_regressor(case, rng, change):
    small = rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -1)
    factor, shift = {"times 1e6": (1e6, 0), "plus 2000": (1, 2000)}.get(change, (small, 0))
    plain, moved = case.clean, case.fit(case.data.assign(x=lambda d: d.x * factor + shift))
    tolerance = 1e-6 if case.mixed else 1e-8
    assert moved.status == plain.status
    assert moved.llf == pytest.approx(plain.llf, rel=1e-10, nan_ok=True)
    for name, scale in (("x", factor), ("z", 1)):
        assert moved.params[name] * scale == pytest.approx(plain.params[name], rel=tolerance)
        assert moved.bse[name] * abs(scale) == pytest.approx(
            plain.bse[name], rel=1e-5 if case.mixed else 1e-6
        )


# Their statistic counts pairs of ones and not of zeros, so these two are not symmetric.
@cases(but=("qe", "qe-extended"))
def test_flipping_the_outcome_negates_the_slopes(case):
    plain, flipped = case.clean, case.fit(case.data.assign(y=lambda d: 1 - d.y))
    for name, sign in {"x": -1, "z": -1, "lag(y)": 1, "sd(1|id)": 1}.items():
        if name in plain.params:
            tolerance = {"rel": 1e-6 if case.mixed else 1e-8, "abs": case.noise * plain.bse[name]}
            assert sign * flipped.params[name] == pytest.approx(plain.params[name], **tolerance)


@cases(lambda case: not case.mixed, but=("pooled", "lpm", "spj, two-way"))
@pytest.mark.filterwarnings("ignore:.* count unequally")
def test_a_weight_repeats_a_unit(case, rng):
    data = case.data.assign(w=lambda d: rng.integers(3, size=250)[d.id])
    copies = pd.concat([data[data.w > k].assign(id=lambda d, k=k: d.id + 1000 * k) for k in (0, 1)])
    for options in ({}, {"vcov": "robust"}, {"cluster": "region"}):
        case.assert_same(case.fit(data, weights="w", **options), case.fit(copies, **options))


@cases(lambda case: case.mixed or case.method in ("pooled", "lpm"))
def test_a_weight_repeats_a_row(case, rng):
    data = case.data.assign(w=lambda d: rng.integers(3, size=len(d)))
    static = {"lag": False, "time": None}
    weighted, copies = case.fit(data, weights="w", **static), data.loc[data.index.repeat(data.w)]
    case.assert_same(weighted, case.fit(copies, **static), reordered=True)


@cases(
    lambda case: case.method in ("pooled", "lpm", "cml", "pcml", "fe", "selection"),
    but=["lpm, random"],
)
def test_a_panel_long_enough_to_be_fitted_in_batches_equals_its_weighted_self(case):
    data, times = case.data, 36
    copies = pd.concat([data.assign(id=data.id + 1000 * k) for k in range(times)])
    long = case.fit(copies)
    case.assert_same(long, case.fit(data.assign(w=times), weights="w", weight_type="frequency"))
    if case.method == "fe":
        effects = long.unit_effects()
        np.testing.assert_allclose(effects.loc[35_000:], case.clean.unit_effects(), atol=1e-6)


@every_case
def test_the_callers_data_are_never_written(case):
    data = case.data
    arrays = {name: column.to_numpy(float, copy=True) for name, column in data.items()}
    for array in arrays.values():
        array.flags.writeable = False
    case.assert_same(case.fit(arrays), case.fit(data))
    pd.testing.assert_frame_equal(data, case.data)

"""Random panels, and shorthands for fitting them."""

import numpy as np
import pandas as pd

import panelcube as pc

DYNAMIC = "y ~ x + z + lag(y)"
YOGURT = "dannon ~ lag(dannon) + price + featured"


def random_panel(seed, units=150, lengths=(3, 8), gamma=0.6):
    """An unbalanced dynamic logit with a continuous x, a dummy z, counts, and a selection s."""
    rng = np.random.default_rng(seed)
    rows = []
    for unit in range(units):
        effect, y = rng.normal(), 0
        for t in range(rng.integers(lengths[0], lengths[1] + 1)):
            x, z = rng.normal() + effect / 2, int(rng.random() < 0.4)
            y = int(effect + 0.8 * x - 0.5 * z + gamma * y + rng.logistic() > 0)
            count = rng.poisson(np.exp(effect / 2 + 0.3 * x))
            rows.append((unit, t + 1, y, x, z, count, unit // 3))
    data = pd.DataFrame(rows, columns=["id", "t", "y", "x", "z", "count", "region"])
    m = rng.normal(size=len(data))
    return data.assign(m=m, s=(0.5 + data.x / 2 + m + rng.logistic(size=len(data)) > 0) * 1)


def informative(data, outcome="y"):
    return data[data.groupby("id")[outcome].transform("nunique") > 1]


def with_lag(data):
    """The rows after each unit's first, with the previous outcome as a plain column."""
    return data.assign(y1=data.groupby("id").y.shift()).dropna()


def fit(data, method, formula=DYNAMIC, **options):
    return pc.fit(formula, data, method, unit="id", time="t", **options)


def assert_same_fit(one, other, tolerance=1e-7):
    assert one.status == other.status == "converged"
    np.testing.assert_allclose(one.params, other.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(one.bse, other.bse, rtol=10 * tolerance)
    np.testing.assert_allclose(one.llf, other.llf, rtol=tolerance)


def jacobian(function, point, step=1e-5):
    """Central differences: (output..., input)."""
    steps = step * np.eye(len(point))
    columns = [(function(point + h) - function(point - h)) / (2 * step) for h in steps]
    return np.stack(columns, axis=-1)

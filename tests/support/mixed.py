"""Grouped data, and direct access to a marginal likelihood."""

import numpy as np
import pandas as pd
import pytest

from panelcube.estimators.data.prepare import prepare
from panelcube.estimators.mixed.fixed_part import fit_fixed_part
from panelcube.estimators.mixed.marginal import Marginal
from panelcube.estimators.model import specify
from panelcube.tasks.designs import DESIGNS

OUTCOMES = {"poisson": "count", "gaussian": "real", "volatility": "real"}

allow_inexact = pytest.mark.filterwarnings("ignore:.* is likely to be off here")
"""For a test of `laplace` or `glis` themselves, on data where they miss the exact maximum."""


def grouped(seed, schools=8, classes=3, pupils=6):
    """Classes in schools, crossed with items, at times that have gaps."""
    rng, size = np.random.default_rng(seed), schools * classes * pupils
    room = np.arange(size) // pupils
    data = pd.DataFrame(
        {
            "school": room // classes,
            "room": room,
            "stream": room % classes,
            "item": rng.integers(5, size=size),
            "t": rng.choice([1, 2, 3, 5, 6, 9, 10, 11], size),
            "x": rng.normal(size=size),
            "trials": rng.integers(1, 5, size),
            "w": rng.integers(1, 3, size),
        }
    )
    eta = data.x * (0.6 + rng.normal(0, 0.6, schools)[data.school]) - 0.2
    for column, spread in (("school", 0.8), ("room", 0.7), ("item", 0.8)):
        eta += rng.normal(0, spread, size)[data[column]]
    eta += np.cumsum(rng.normal(0, 0.5, 12))[data.t]
    eta -= eta.mean()
    return data.assign(
        y=(eta + rng.logistic(size=size) > 0) * 1,
        successes=rng.binomial(data.trials, 1 / (1 + np.exp(-eta))),
        count=rng.poisson(np.exp(eta / 2)),
        real=5 + 3 * (eta + rng.normal(size=size)),
    )


def drawn(design, seed=0, **arguments):
    return pd.DataFrame(DESIGNS[design](**arguments).draw(np.random.default_rng(seed)))


def marginal_of(formula, data, **options):
    model = specify(formula, "laplace", options)
    panel = prepare(model.request, data)
    extended = model.method.extend(panel)
    fixed = fit_fixed_part(extended, model.method.family, len(panel.names))
    return Marginal(extended, fixed, model.method.shared_variance)


def somewhere(marginal, seed=0):
    """A point with no special property, and its parameters by name."""
    point = marginal.start + np.random.default_rng(seed).uniform(-0.15, 0.15, len(marginal.start))
    return point, pd.Series(marginal.report(point), marginal.names)


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())

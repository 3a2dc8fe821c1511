"""How the tests that cover the whole registry fit each method. A new method joins by itself."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import get_args, get_type_hints

import numpy as np
import pytest

import panelcube as pc
from panelcube.estimators.registry import METHODS

from .panels import random_panel


@cache
def _panel():
    return random_panel(21, units=250, lengths=(7, 12))


@dataclass(frozen=True, eq=False)
class Case:
    method: str
    options: dict = field(default_factory=dict)
    variant: str = ""
    dynamic: bool = True  # whether its formula gets the lagged outcome
    linear: bool = False  # so nothing separates, and every unit informs
    random: bool | None = None  # whether its formula gets (1|id); by default, if it takes one
    noise: float = 0.0
    """How far, in standard errors, the estimates may move when its draws meet other rows."""

    def __str__(self):
        return f"{self.method}, {self.variant}" if self.variant else self.method

    @property
    def kind(self):
        return METHODS[self.method]

    @property
    def mixed(self):
        return self.kind.takes_random_effects if self.random is None else self.random

    @property
    def families(self):
        return get_args(get_type_hints(self.kind).get("family"))

    @property
    def has_unit_effects(self):
        return self.kind.absorbs_intercept and self.method != "selection-cre"

    @property
    def data(self):
        """A fresh copy. Mixed models take longer, and need fewer units."""
        return _panel()[_panel().id < (50 if self.mixed else 250)].copy()

    @cached_property
    def clean(self):
        return self.fit(self.data)

    def formula(self, terms, outcome="y", lag=True):
        lagged = f" + lag({outcome})" * (lag and self.dynamic)
        return f"{outcome} ~ {terms}{lagged}{' + (1|id)' * self.mixed}"

    def fit(self, data, terms="x + z", outcome="y", lag=True, **options):
        options = {"unit": "id", "time": "t", **self.options, **options}
        return pc.fit(self.formula(terms, outcome, lag), data, self.method, **options)

    def assert_same(self, one, other=None, reordered=False):
        """``reordered`` says that the units or their rows are not in the same order."""
        other = other or self.clean
        assert one.status == other.status == "converged"
        if reordered and self.noise:
            np.testing.assert_allclose(
                (one.params.values - other.params) / other.bse, 0, atol=self.noise
            )
            np.testing.assert_allclose(one.bse, other.bse, rtol=self.noise)
            return
        tolerance = 1e-6 if self.mixed else 1e-7
        np.testing.assert_allclose(one.params, other.params, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(one.bse, other.bse, rtol=10 * tolerance)
        np.testing.assert_allclose(one.llf, other.llf, rtol=tolerance)


SELECTION = {"selection": "s ~ x + m"}
TWO_WAY = {"time_effects": True}
SPECIAL = [
    Case("lpm", linear=True, random=False),
    Case("fe-jackknife", dynamic=False),
    Case("selection", SELECTION),
    Case("selection-cre", SELECTION, dynamic=False),
    Case("selection-lpm", SELECTION, dynamic=False, linear=True),
    Case("agq", {"nodes": 5}),
    Case("ghq", {"nodes": 7}),
    Case("glis", {"draws": 20}, noise=0.1),
    Case("sml", {"draws": 64}, noise=0.15),
    Case("mql", dynamic=False),
    Case("ii-mql", dynamic=False, noise=0.5),
    Case("ii-lpm", dynamic=False, noise=0.5),
    Case("ce", {"candidates": 40, "rarity": 0.25, "q": 0, "draws": 8}, noise=0.15),
    Case("mcem", {"draws": 160}, noise=0.3),
]
VARIANTS = [
    Case("lpm", variant="random", linear=True),
    Case("fe", TWO_WAY, "two-way"),
    Case("fe-analytical", TWO_WAY | {"form": "hahn-newey", "iterated": True}, "two-way"),
    Case("spj", TWO_WAY, "two-way"),
    Case("fe-penalized", {"form": "trace", "family": "probit"}, "trace"),
]
BY_METHOD = {name: Case(name) for name in METHODS} | {case.method: case for case in SPECIAL}
CASES = [*BY_METHOD.values(), *VARIANTS]


def cases(applies=lambda case: True, but=()):
    """Parametrise a test by ``case``. ``but`` names methods, or variants, to leave out."""
    chosen = [case for case in CASES if applies(case) and not {case.method, str(case)} & set(but)]
    assert chosen
    return pytest.mark.parametrize("case", chosen, ids=str)


every_case = cases()


def text_of(result):
    """The summary on one line."""
    return " ".join(result.summary().split())

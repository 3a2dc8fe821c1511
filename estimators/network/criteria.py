"""The criteria that choose a penalty from a path."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..arrays import Bools, Floats
from ..errors import InputError
from ..mixed.two_level import Groups
from .cells import Portfolio, into_cells
from .em import State
from .expectations import Propagation
from .maximization import Penalized
from .path import FOR_VALUES, Stop

_HELD_OUT = 0.25


class Criterion(NamedTuple):
    title: str
    column: str  # of a network's path
    higher_is_better: bool
    one_peak: bool = True  # whether a path may end once it is well past its best

    def scored(self, stop: Stop, score: float) -> Stop:
        return stop._replace(scores=((self.column, score),))

    def loss(self, stop: Stop) -> float:
        score = stop.criteria[self.column]
        return -score if self.higher_is_better else score


CRITERIA = {
    "bic": Criterion("BIC", "bic", higher_is_better=False),
    "q-bic": Criterion(
        "the BIC of the Q-function", "q_bic", higher_is_better=False, one_peak=False
    ),
    "holdout": Criterion("held-out prediction", "held_out", higher_is_better=True),
    "classification": Criterion(
        "held-out classification", "classified", higher_is_better=True, one_peak=False
    ),
}


def q_bic(propagation: Propagation, renew: Penalized, stop: Stop) -> float:
    """BIC with the Q-function (3.6) in the place of the log-likelihood, as in section 3.4.

    An effect without variance is left out, since it would make Q infinite.
    """
    regions = propagation.cells.regions
    covariance = stop.state.covariance
    found = propagation.posterior(stop.state.coefficients, covariance, FOR_VALUES)
    expected = propagation.from_sites(found)
    varies = renew.varies(covariance, expected, regions)
    log_determinant = np.linalg.slogdet(stop.covariance[np.ix_(varies, varies)])[1]
    trace = varies.sum() + (covariance * expected.excess).sum()  # of precision times E[u u']
    squared_errors = 1 - found.slope * found.cavity_mean / (1 + found.cavity_variance)
    q = -(regions * (log_determinant + trace) + squared_errors.sum()) / 2
    return float(stop.free * np.log(regions) - 2 * q)


class HeldOut:
    """A quarter of the rows, to judge fits to the ``training`` rows by."""

    def __init__(self, portfolio: Portfolio, seed: int) -> None:
        self._portfolio = portfolio
        self.training, self._held = split(portfolio, seed)
        self._propagation = Propagation(self.training)
        self._ones = portfolio.cells.outcome[self._held] == 1

    def log_probability(self, state: State) -> float:
        """The mean over the rows, given the posterior of their regions' effects."""
        mean, variance = self._predictor(state)
        index = mean / np.sqrt(1 + variance)
        return float(log_ndtr(np.where(self._ones, index, -index)).mean())

    def classified(self, state: State) -> float:
        """The mean of the shares of ones and of zeros that are classified correctly (Table 5)."""
        if self._ones.all() or not self._ones.any():
            raise InputError(
                "The rows that were held out all have the same outcome, so they cannot be "
                "classified. Use penalty='bic'."
            )
        above = ndtr(self._predictor(state)[0]) > self.training.cells.outcome.mean()
        return float(above[self._ones].mean() + (~above[~self._ones]).mean()) / 2

    def _predictor(self, state: State) -> tuple[Floats, Floats]:
        """Its posterior mean and variance in each held-out row."""
        cells = self._portfolio.cells
        found = self._propagation.posterior(state.coefficients, state.covariance, FOR_VALUES)
        effect = cells.spread(cells.project(found.mean[:, :, None])[:, 0])
        variance = cells.spread((cells.project(found.covariance) * cells.loadings).sum(axis=1))
        mean = self._portfolio.predictor(state.coefficients) + effect
        return mean[self._held], variance[self._held]


def split(portfolio: Portfolio, seed: int) -> tuple[Portfolio, Bools]:
    """The rows to fit, and a mask of the others. Every region keeps at least one."""
    groups = portfolio.groups
    draws = np.random.default_rng([seed, 1]).random(len(groups.outcome))
    held = (draws < _HELD_OUT) & (
        draws < groups.spread(np.maximum.reduceat(draws, groups.edges[:-1]))
    )
    if not held.any() or not groups.design[~held].any(axis=0).all():
        raise InputError(
            "There are too few rows for some effect to hold any out. Use penalty='bic'."
        )
    edges = np.append(0, np.cumsum(~held))[groups.edges]
    kept: list[Any] = [array[~held] for array in groups[1:-1]]
    return into_cells(Groups(edges, *kept)._replace(weights=groups.weights)), held

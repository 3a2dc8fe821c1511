"""Fits along a path of penalties, each started from the one before."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .cells import Portfolio
from .em import Fitted, State
from .expectations import Propagation
from .maximization import Penalized
from .sites import log_likelihoods

ROUGH = 1e-4  # the squared step at which a fit on the path stands
_COUNT, _RATIO, _PATIENCE = 30, 0.85, 3
FOR_VALUES = 1e-6  # the sites' tolerance; the likelihood is stationary in them

Solver = Callable[[Penalized, State, float], Fitted]


class Stop(NamedTuple):
    """One penalty's fit. Matrices are in the user's units."""

    penalty: float
    state: State
    covariance: Floats
    precision: Floats
    llf: float
    bic: float
    scores: tuple[tuple[str, float], ...] = ()  # by any other criterion, under its column's name

    @property
    def criteria(self) -> dict[str, float]:
        return {"bic": self.bic, **dict(self.scores)}

    @property
    def free(self) -> int:
        """The number of parameters."""
        return len(self.state.coefficients) + len(self.covariance) + self.edges

    @property
    def edges(self) -> int:
        return int(np.count_nonzero(np.triu(self.precision, 1)))


class Walk(NamedTuple):
    """What led to the penalty of a fit."""

    unlinked_variance: float  # the total in the fit without links; NaN if that failed
    stops: list[Stop]
    note: str
    cautions: tuple[str, ...] = ()


def default_penalties(unlinked: Fitted, renew: Penalized) -> list[float]:
    """Down from the least one that leaves no link."""
    assert unlinked.last is not None
    moments = renew.moments(unlinked.state.root, unlinked.last.expected)[0]
    return list(1.01 * max(np.abs(np.triu(moments, 1)).max(), 1e-12) * _RATIO ** np.arange(_COUNT))


def follow(
    solve: Solver, renew: Penalized, portfolio: Portfolio, start: State, penalties: Sequence[float]
) -> Iterator[Stop]:
    """From the largest penalty down, until a fit fails."""
    propagation = Propagation(portfolio)
    for renew.penalty in penalties:
        fitted = solve(renew, start, ROUGH)
        if fitted.last is None:
            return
        start = fitted.state
        yield describe(fitted, renew, propagation)


def until_past_the_best(stops: Iterable[Stop], loss: Callable[[Stop], float]) -> list[Stop]:
    """Smaller penalties take ever longer to fit, so stop once they have long done no good."""
    taken: list[Stop] = []
    for stop in stops:
        taken.append(stop)
        best = int(np.argmin([loss(one) for one in taken]))
        overgrown = stop.edges > 2 * taken[best].edges + len(stop.precision)
        if len(taken) > best + _PATIENCE and (overgrown or len(taken) > best + 2 * _PATIENCE):
            break
    return taken


def describe(fitted: Fitted, renew: Penalized, propagation: Propagation) -> Stop:
    state, cells = fitted.state, propagation.cells
    assert fitted.last is not None and fitted.last.renewed.precision is not None
    found = propagation.posterior(state.coefficients, state.covariance, FOR_VALUES)
    predictor = propagation.portfolio.predictor(state.coefficients)
    llf = float(log_likelihoods(cells, predictor, state.covariance, found).sum())
    own = renew.basis @ state.covariance @ renew.basis.T
    stop = Stop(float(renew.penalty), state, own, fitted.last.renewed.precision, llf, np.nan)
    return stop._replace(bic=stop.free * np.log(cells.regions) - 2 * llf)

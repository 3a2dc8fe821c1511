"""New outcomes for given linear predictors, at the observed regressors."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..data.panel import Panel
from ..errors import InputError
from .means import mean


class OutcomeSampler:
    """With a lagged outcome, a spell's rows are drawn one after another."""

    def __init__(self, panel: Panel, family: str, coefficients: Floats, residual_sd: float) -> None:
        assert panel.origin is not None
        formula, lag = panel.origin.coder.formula, panel.lag_column
        in_slopes = any(term.design and term.design.dynamic_terms for term in formula.random)
        if in_slopes or len(formula.dynamic_terms) > (lag is not None):
            raise InputError(
                f"Simulation takes the earlier outcome only as lag({formula.outcome})."
            )
        self._panel, self._family, self._residual_sd = (
            replace(panel, origin=None),
            family,
            residual_sd,
        )
        self._gamma = 0.0 if lag is None else coefficients[lag]
        self._waves = [np.arange(len(panel.outcome))]
        if lag is not None:
            position = panel.runs(split_at_gaps=True).position()
            order = np.argsort(position, kind="stable")
            self._waves = np.split(order, np.cumsum(np.bincount(position))[:-1])

    def draw(
        self,
        rng: np.random.Generator,
        predictor: Floats,
        initial: tuple[Ints, Floats] | None = None,
    ) -> Panel:
        """``predictor`` is at the observed lags.

        Initial outcomes stay as they are, unless ``initial`` gives their table rows and predictors.
        """
        panel, lag, static = self._panel, self._panel.lag_column, self._panel.static
        outcome = np.empty(len(panel.outcome))
        regressors = panel.regressors if lag is None else panel.regressors.copy()
        if static is not None:
            static, place = (
                replace(static, outcome=static.outcome.copy()),
                panel.positions_in(static),
            )
        if initial is not None and static is not None:
            redrawn = np.isin(static.rows, initial[0])
            static.outcome[redrawn] = self._sample(rng, initial[1], static, redrawn)
            follows = (static.runs(split_at_gaps=True).position() > 0)[place] & redrawn[place - 1]
            regressors[follows, lag] = static.outcome[place[follows] - 1]
        for number, rows in enumerate(self._waves):
            eta = predictor[rows]
            if lag is not None:
                if number:
                    regressors[rows, lag] = outcome[rows - 1]
                eta += self._gamma * (regressors[rows, lag] - panel.regressors[rows, lag])
            outcome[rows] = self._sample(rng, eta, panel, rows)
        if static is not None:
            static.outcome[place] = outcome
        return replace(panel, outcome=outcome, regressors=regressors, static=static)

    def _sample(
        self, rng: np.random.Generator, eta: Floats, panel: Panel, rows: np.ndarray
    ) -> np.ndarray:
        if self._family == "gaussian":
            return rng.normal(eta, self._residual_sd)
        if self._family == "volatility":
            return rng.normal(0.0, np.exp(eta / 2))
        if self._family == "poisson":
            return rng.poisson(mean(self._family, eta))
        trials = 1 if panel.trials is None else panel.trials[rows].astype(np.int64)
        return rng.binomial(trials, mean(self._family, eta))

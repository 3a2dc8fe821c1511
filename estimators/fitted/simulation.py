"""New outcomes from a fitted model, at the observed regressors and initial conditions."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..data.panel import Panel
from ..errors import InputError
from .means import mean
from .model import FittedModel


class Simulator:
    """Units whose effects are infinite keep their outcomes."""

    def __init__(self, model: FittedModel) -> None:
        panel = model.panel
        assert panel.origin is not None
        formula = panel.origin.coder.formula
        if model.structure.family == "linear":
            raise InputError("A linear probability model cannot be simulated from.")
        if len(formula.dynamic_terms) > (formula.lagged_outcome is not None):
            raise InputError(
                f"Simulation takes the earlier outcome only as lag({formula.outcome})."
            )
        self._panel, self._family = replace(panel, origin=None), model.structure.family
        self._predictor = model.linear_predictor
        self._gamma = 0.0 if panel.lag_column is None else model.coefficients[panel.lag_column]
        self._waves = [np.arange(len(panel.outcome))]
        if panel.lag_column is not None:  # a spell's rows are drawn one after another
            position = panel.runs(split_at_gaps=True).position()
            order = np.argsort(position, kind="stable")
            self._waves = np.split(order, np.cumsum(np.bincount(position))[:-1])

    def draw(self, rng: np.random.Generator) -> Panel:
        panel, lag = self._panel, self._panel.lag_column
        outcome = np.empty(len(panel.outcome))
        regressors = panel.regressors if lag is None else panel.regressors.copy()
        for number, rows in enumerate(self._waves):
            predictor = self._predictor[rows]
            if number and lag is not None:
                regressors[rows, lag] = outcome[rows - 1]
                predictor += self._gamma * (outcome[rows - 1] - panel.regressors[rows, lag])
            outcome[rows] = self._sample(rng, mean(self._family, predictor), rows)
        static = panel.static
        if static is not None:
            static = replace(static, outcome=static.outcome.copy())
            static.outcome[panel.positions_in(static)] = outcome
        return replace(panel, outcome=outcome, regressors=regressors, static=static)

    def _sample(self, rng: np.random.Generator, means: Floats, rows: Ints) -> Ints:
        if self._family == "poisson":
            return rng.poisson(means)
        trials = self._panel.trials
        return rng.binomial(1 if trials is None else trials[rows].astype(np.int64), means)

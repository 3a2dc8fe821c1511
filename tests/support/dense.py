"""Fixed-effects objectives written out plainly, with numerical derivatives and enumeration."""

from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, log_ndtr

from .panels import informative, with_lag

LOG_PROBABILITY = {
    "logit": lambda y, eta: log_expit((2 * y - 1) * eta),
    "probit": lambda y, eta: log_ndtr((2 * y - 1) * eta),
    "cloglog": lambda y, eta: np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
}


def derivative(function, order=1, step=2e-3):
    """Of a function of one number, by a fourth-order rule."""
    if order == 0:
        return function
    inner = derivative(function, order - 1, step)
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    return lambda at: sum(w * inner(at + k * step) for k, w in weights.items()) / (12 * step)


class Unit:
    """One unit's rows. In a dynamic model the last regressor is the previous outcome."""

    def __init__(self, family, y, x, dynamic):
        self.family, self.y, self.x, self.dynamic = family, y, x, dynamic

    def terms(self, theta, alpha, order=0):
        """Each row's log-probability, or one of its derivatives in alpha."""
        rows = derivative(lambda a: LOG_PROBABILITY[self.family](self.y, self.x @ theta + a), order)
        return rows(alpha)

    def intercept(self, theta):
        low, high = -(self.x @ theta).max() - 3, -(self.x @ theta).min() + 3
        return brentq(lambda alpha: self.terms(theta, alpha, 1).sum(-1), low, high, xtol=1e-13)

    def profile(self, theta):
        return self.terms(theta, self.intercept(theta)).sum()

    def every_sequence(self):
        """A unit whose arrays have a leading axis over all the outcomes it could have had."""
        y = np.array(list(product([0.0, 1.0], repeat=len(self.y))))
        x = np.repeat(self.x[None], len(y), axis=0)
        if self.dynamic:
            x[:, 1:, -1] = y[:, :-1]
        return Unit(self.family, y, x, self.dynamic)

    def probability(self, theta, alpha):
        return np.exp(self.terms(theta, alpha).sum(-1))

    def part(self, rows):
        return Unit(self.family, self.y[rows], self.x[rows], self.dynamic)


def units(data, family, dynamic):
    rows = informative(with_lag(data) if dynamic else data)
    columns = ["x", "z", "y1"] if dynamic else ["x", "z"]
    return [
        Unit(family, own.y.to_numpy(float), own[columns].to_numpy(float), dynamic)
        for _, own in rows.groupby("id")
    ]


def long_run_variance(scores, window):
    lags = np.abs(np.subtract.outer(*[np.arange(len(scores))] * 2))
    return scores @ np.append(window, np.zeros(len(scores)))[lags] @ scores

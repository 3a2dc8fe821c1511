"""Conditional likelihoods by listing every sequence, with statistics as the thesis prints them."""

from itertools import combinations

import numpy as np
from scipy.special import logsumexp


def previous(z, initial):
    return np.concatenate([[initial], z[:-1]])


def static(z, x, initial, q):
    return z @ x


def quadratic(z, x, initial, q):
    return np.append(z @ x, z @ previous(z, initial))


def extended(z, x, initial, q):
    return np.concatenate([quadratic(z, x, initial, q), [z[-1]], z[-1] * x[-1]])


def equal_pairs(z, x, initial, q):
    return np.append(z @ x, np.sum(z == previous(z, initial)))


def pseudo(z, x, initial, q):
    return np.append(z @ x, (z - q) @ previous(z, initial))


def sequences(length, total):
    for ones in combinations(range(length), int(total)):
        z = np.zeros(length)
        z[list(ones)] = 1
        yield z


def moments(statistic, coefficients, y, x, initial=0.0, q=None):
    """One unit's log-likelihood, score and information."""
    every = np.array([statistic(z, x, initial, q) for z in sequences(len(y), y.sum())])
    observed = statistic(y, x, initial, q)
    log_normalizer = logsumexp(every @ coefficients)
    probability = np.exp(every @ coefficients - log_normalizer)
    deviation = every - probability @ every
    information = deviation.T @ (deviation * probability[:, None])
    return observed @ coefficients - log_normalizer, observed - probability @ every, information


def units(data, columns=("x", "z")):
    """Each unit's outcomes and regressors, the initial row included."""
    return [
        (rows["y"].to_numpy(float), rows[list(columns)].to_numpy(float))
        for _, rows in data.groupby("id")
    ]


def newton(terms, size):
    """Maximise a sum of ``terms(coefficients)``. Returns the maximum and the terms there."""
    coefficients = np.zeros(size)
    for _ in range(50):
        _, scores, informations = map(np.array, zip(*terms(coefficients), strict=True))
        step = np.linalg.solve(informations.sum(0), scores.sum(0))
        coefficients += step
        if np.abs(step).max() < 1e-11:
            return coefficients, *map(np.array, zip(*terms(coefficients), strict=True))
    raise AssertionError("the oracle did not converge")

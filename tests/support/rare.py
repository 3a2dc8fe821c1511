"""Small groups with large variances, where normal approximations fail, and an exact likelihood."""

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logsumexp, ndtr, roots_hermitenorm

CHANCE = {"logit": expit, "probit": ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
CROSSED = "y ~ x + (1|g) + (1|h)"


def small_groups(seed, family="logit", groups=200, rows=3, levels=3, sds=(2.5, 0.8), nested=False):
    """About one outcome in eight is not zero. With ``nested``, each g lies within one h."""
    rng = np.random.default_rng(seed)
    g = np.arange(groups).repeat(rows)
    h = g % levels if nested else rng.integers(levels, size=len(g))
    x = rng.normal(size=len(g))
    eta = x - 4 + rng.normal(0, sds[0], groups)[g] + rng.normal(0, sds[1], levels)[h]
    if family == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = 1 * (rng.random(len(g)) < CHANCE[family](eta))
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h})


def crossed_logit_llf(data, params):
    """For three levels of h: a product rule over their effects, and a fine grid over each g's."""
    intercept, slope, sd_g, sd_h = params
    u = np.linspace(-7, 7, 57)
    v, weights = roots_hermitenorm(21)
    eta = (intercept + slope * data.x.to_numpy())[:, None, None] + sd_h * v[:, None] + sd_g * u
    by_cell = np.zeros((3, data.g.max() + 1, len(v), len(u)))
    sign = 2 * data.y.to_numpy()[:, None, None] - 1
    np.add.at(by_cell, (data.h, data.g), log_expit(sign * eta))
    first, second, third = np.exp(by_cell)
    prior = np.exp(-(u**2) / 2) / np.exp(-(u**2) / 2).sum()
    pairs = (first[:, :, None] * second[:, None]).reshape(len(first), -1, len(u))
    given_h = np.log(pairs @ (third * prior).mT).sum(axis=0).ravel()
    weights = weights / weights.sum()
    return logsumexp(given_h, b=np.einsum("a,b,c", weights, weights, weights).ravel())

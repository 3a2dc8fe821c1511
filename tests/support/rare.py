"""Small groups with large variances, where normal approximations fail, and an exact likelihood."""

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, ndtr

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
    """For two levels of h, by a fine grid over their effects and over each g's."""
    intercept, slope, sd_g, sd_h = params
    z = np.linspace(-6, 6, 61)
    prior = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    effects = sd_h * z[:, None] + sd_g * z
    odds_against = (np.exp(effects), np.exp(-effects))  # a zero, and a one
    fixed = np.exp((1 - 2 * data.y) * (intercept + slope * data.x))
    by_cell = np.ones((2, data.g.max() + 1, len(z), len(z)))
    for h, g, y, row in zip(data.h, data.g, data.y, fixed, strict=True):
        by_cell[h, g] /= 1 + row * odds_against[y]
    given_h = np.log(by_cell[0] @ (by_cell[1] * prior).mT).sum(axis=0)
    return logsumexp(given_h, b=np.outer(prior, prior))

"""How far an importance sampler's estimate may lie from the exact one: Brinch's (11) and (35)."""

import itertools
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .marginal import Marginal
from .rules import Rule
from .search import Peak

MOST_BATCHES = 1000  # each costs a gradient, so any further draws are judged in batches


class SimulationError(NamedTuple):
    covariance: Floats  # of the working parameters, over seeds
    tau: Floats  # one draw's largest share of the noise in each parameter's score
    heaviest: float  # one draw's largest share of any block's likelihood


def simulation_errors(marginal: Marginal, rule: Rule, peak: Peak) -> SimulationError:
    assert rule.points is not None
    size, draws = len(peak.point), len(rule.points.values)
    if draws < 2:
        return SimulationError(np.full((size, size), np.nan), np.full(size, np.nan), 1.0)
    whole = marginal.by_block(rule, peak.point)
    edges = np.linspace(0, draws, min(draws, MOST_BATCHES) + 1).astype(int)
    spread, largest, total = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    heaviest = 0.0
    for start, stop in itertools.pairwise(edges):
        part = marginal.by_block(rule.batch(slice(start, stop)), peak.point, whole.log_scale)
        # A block's score is a ratio of two averages; this is the batch's influence on it.
        influence = (part.gradient - part.ratio[:, None] * whole.gradient) * (stop - start) / draws
        heaviest = max(heaviest, np.abs(part.ratio).max() * (stop - start) / draws)
        spread += influence.T @ influence
        largest = np.maximum(largest, np.abs(influence).max(axis=0))
        total += np.abs(influence).sum(axis=0)
    spread *= (len(edges) - 1) / (len(edges) - 2)
    tau = np.divide(largest, total, out=np.zeros(size), where=total > 0)
    inverse = peak.inverse_information
    return SimulationError(inverse @ spread @ inverse, tau, heaviest)

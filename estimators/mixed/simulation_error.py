"""How far an importance sampler's estimate may lie from the exact one: Brinch's (11) and (35)."""

import itertools
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .marginal import Marginal
from .rules import Rule
from .search import Peak

MOST_BATCHES = 1000  # each costs a gradient, so any further draws are judged in batches
_DOMINATED = 0.25
_NOISY = 0.2


class SimulationError(NamedTuple):
    covariance: Floats  # of the working parameters, over seeds
    tau: Floats  # one draw's largest share of the noise in each parameter's score
    heaviest: float  # one draw's largest share of any block's likelihood
    llf: float = 0.0  # the root mean square error of the log-likelihood


def simulation_errors(
    marginal: Marginal, rule: Rule, peak: Peak, batches: int = MOST_BATCHES
) -> SimulationError:
    assert rule.points is not None
    size, draws = len(peak.point), len(rule.points.values)
    if draws < 2:
        return SimulationError(np.full((size, size), np.nan), np.full(size, np.nan), 1.0)
    whole = marginal.by_block(rule, peak.point)
    edges = np.linspace(0, draws, min(draws, batches) + 1).astype(int)
    spread, largest, total = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    heaviest, variance = 0.0, 0.0
    for start, stop in itertools.pairwise(edges):
        part = marginal.by_block(rule.batch(slice(start, stop)), peak.point, whole.log_scale)
        # A block's score is a ratio of two averages; this is the batch's influence on it.
        influence = (part.gradient - part.ratio[:, None] * whole.gradient) * (stop - start) / draws
        influence = marginal.weigh(influence)
        heaviest = max(heaviest, np.abs(part.ratio).max() * (stop - start) / draws)
        variance += (((part.ratio - 1) * (stop - start) / draws) ** 2).sum()
        spread += influence.T @ influence
        largest = np.maximum(largest, np.abs(influence).max(axis=0))
        total += np.abs(influence).sum(axis=0)
    spread *= (len(edges) - 1) / (len(edges) - 2)
    variance *= (len(edges) - 1) / (len(edges) - 2)
    # The log of an average is too low by half its variance, and over blocks that adds up.
    llf_error = float(np.sqrt(variance + variance**2 / 4))
    tau = np.divide(largest, total, out=np.zeros(size), where=total > 0)
    inverse = peak.inverse_information
    return SimulationError(inverse @ spread @ inverse, tau, heaviest, llf_error)


def doubts(error: SimulationError, peak: Peak, independent_draws: int) -> tuple[str, ...]:
    """Warnings, if the draws are too few."""
    covariance, tau, heaviest, _ = error
    with np.errstate(all="ignore"):
        share = np.nan_to_num(np.sqrt(covariance.diagonal() / peak.inverse_information.diagonal()))
    cautions = []
    # A large share of the noise does no harm if there is none, unless that is because a single draw
    # makes up the whole likelihood. Among few draws, the largest always has a large share.
    noticeable = (share > 0.01) | (heaviest > 0.5)
    if ((tau > _DOMINATED) & noticeable).any() and independent_draws >= 10:
        cautions.append(
            f"One draw dominates the simulated score (tau = {np.nanmax(tau):.2f}), so the "
            "estimates may be further off than their simulation errors say. Use more draws."
        )
    if share.max() > _NOISY:
        cautions.append(
            f"Simulation error is up to {share.max():.0%} of a standard error. Use more draws."
        )
    return tuple(cautions)


def label_errors(error: SimulationError, jacobian: Floats) -> Floats:
    """Each reported parameter's error, and the largest tau among those that it rests on."""
    errors = np.sqrt(np.abs((jacobian @ error.covariance @ jacobian.T).diagonal()))
    size = np.abs(np.nan_to_num(jacobian))
    tau = np.where(size > 0.1 * size.max(axis=1, keepdims=True), error.tau, 0.0).max(axis=1)
    return np.column_stack([errors, tau])

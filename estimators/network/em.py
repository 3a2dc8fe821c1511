"""The EM iteration, extrapolated by Varadhan and Roland's (2008) SQUAREM."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .expectations import PRECISE, Expected, Propagation, sampling_correction
from .maximization import MStep, Renewed

FINAL = 1e-9
"""A step's squared length, in standard errors, at which the estimates stand."""
_CYCLES = 1000
_SAMPLINGS = 25
_SAMPLED = 1e-4  # a squared move that is lost in the sampler's own error
_TROUBLE = (FloatingPointError, np.linalg.LinAlgError)

EStep = Callable[[Floats, Floats, float], Expected]


class State(NamedTuple):
    coefficients: Floats
    root: Floats

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.T


class Step(NamedTuple):
    state: State  # after the step
    expected: Expected  # before it
    renewed: Renewed
    length: float


class Fitted(NamedTuple):
    state: State
    last: Step | None  # None if the iteration failed
    iterations: int


def iterate(expect: EStep, renew: MStep, regions: int, start: State, tolerance: float) -> Fitted:
    """Two steps show the path's direction and bend, and a leap then follows that curve."""
    count, latest = 0, 1.0

    def step(state: State) -> Step:
        nonlocal count, latest
        count += 1
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            inner = min(max(1e-4 * np.sqrt(latest / regions), PRECISE), 1e-4)
            expected = expect(state.coefficients, state.covariance, inner)
            move = np.linalg.solve(expected.information, expected.score)
            move /= max(1.0, np.abs(move).max(initial=0.0))
            renewed = renew(state.root, expected)
            after = State(state.coefficients + move, renewed.root)
            latest = squared_distance(state, after, expected, regions) + regions * renewed.unmet / 2
        return Step(after, expected, renewed, latest)

    state, farthest = start, 4.0
    try:
        first = step(state)
        for _ in range(_CYCLES):
            if len(renew.runaways(state.root)):
                break
            if first.length < tolerance:
                return Fitted(first.state, first, count)
            second = step(first.state)
            leap, reach = _extrapolate(state, first.state, second.state, farthest)
            try:
                state = step(leap).state
                trial = step(state)
            except _TROUBLE:
                trial = None
            if trial is not None and trial.length < 100 * second.length:
                first, farthest = trial, farthest * (4.0 if reach == farthest else 1.0)
            else:
                state, farthest = second.state, max(1.0, reach / 4)
                first = step(state)
    except _TROUBLE:
        pass
    return Fitted(state, None, count)


def iterate_by_sampling(
    propagation: Propagation, renew: MStep, start: State, tolerance: float, sweeps: int, seed: int
) -> Fitted:
    """Monte Carlo EM. Gibbs' moments differ from expectation propagation's by almost a constant, so
    the cheap iteration does the travelling, and is corrected until the correction stays the same.
    """
    regions = propagation.cells.regions
    fitted = iterate(propagation, renew, regions, start, tolerance)
    for sampling in range(1, _SAMPLINGS + 1):
        if fitted.last is None:
            break
        before, rng = fitted.state, np.random.default_rng(seed)
        score, excess = sampling_correction(
            propagation, before.coefficients, before.covariance, sweeps, rng
        )
        corrected = partial(_corrected, propagation, score, excess)
        fitted = iterate(corrected, renew, regions, before, tolerance)
        moved = fitted.last and squared_distance(
            before, fitted.state, fitted.last.expected, regions
        )
        if moved is not None and moved < max(_SAMPLED, 100 * tolerance):
            return fitted._replace(iterations=sampling)
    return Fitted(fitted.state, None, sampling)


def _corrected(expect: Propagation, score: Floats, excess: Floats, *at: Any) -> Expected:
    expected = expect(*at)
    return expected._replace(score=expected.score + score, excess=expected.excess + excess)


def squared_distance(one: State, other: State, expected: Expected, regions: int) -> float:
    """Roughly, in standard errors."""
    move, change = other.coefficients - one.coefficients, other.covariance - one.covariance
    change = expected.precision @ change
    return float(abs(move @ expected.information @ move) + regions * (change * change.T).sum() / 2)


def _extrapolate(start: State, first: State, second: State, farthest: float) -> tuple[State, float]:
    steps = [b - a for a, b in zip(start, first, strict=True)]
    bends = [c - 2 * b + a for a, b, c in zip(start, first, second, strict=True)]
    along, across = (sum(float((part**2).sum()) for part in parts) for parts in (steps, bends))
    reach = min(max(np.sqrt(along / across), 1.0), farthest) if across else farthest
    parts = zip(start, steps, bends, strict=True)
    return State(*(a + 2 * reach * step + reach**2 * bend for a, step, bend in parts)), reach

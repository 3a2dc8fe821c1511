"""The exact posterior of a crossed design's effects, and Hamiltonian Monte Carlo on it.

Given the other effects, the groups of g are independent, and quadrature integrates them out. Only
the other effects are sampled. A normal approximation serves as the mass matrix, so it bears on the
speed of the chain and not on what the chain converges to.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from designs import Design
from kernels import group_scores
from pooling import Pooled
from scipy import linalg, optimize, sparse, special


class State(NamedTuple):
    """Effects, with the log-likelihood of the data given them."""

    effects: np.ndarray
    value: float
    gradient: np.ndarray  # in the effects
    score: np.ndarray  # in the intercept, the slope and the sd of g
    weights: np.ndarray  # each row's information


class Crossed:
    """A sample, with g integrated out."""

    def __init__(self, design: Design, table: pd.DataFrame) -> None:
        self.pooled = Pooled(design.family, table, "g", fineness=0.85)
        self.x = table["x"].to_numpy()
        self.membership = _indicators(table["g"]).T.tocsr()
        blocks = [_indicators(table["h"])]
        if design.layout == "three factors":
            blocks.append(_indicators(table["k"]))
        if design.layout == "slope":
            blocks.append(blocks[0] * self.x[:, None])
        self.loadings = sparse.hstack(blocks, format="csr")
        self.transposed = self.loadings.T.tocsr()
        self.term = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self.modes = np.zeros(len(self.pooled.groups) - 1)

    def state(self, parameters: np.ndarray, effects: np.ndarray) -> State:
        index = parameters[0] + parameters[1] * self.x + self.loadings @ effects
        modes = self.modes.copy()
        pooled, rest = self.pooled.index(index)
        found = group_scores(self.pooled.rows, pooled, self.pooled.groups, parameters[2], modes)
        value, sd_score, scores, weights = found
        scores, weights = self.pooled.spread(index, pooled, scores, weights)
        if math.isfinite(value):
            self.modes = modes
        score = np.array([scores.sum(), scores @ self.x, sd_score])
        return State(effects, value + rest, self.transposed @ scores, score, weights)

    def information(self, weights: np.ndarray, sd: float, columns: sparse.sparray) -> np.ndarray:
        """Between the effects and some columns, as if rows were normal with these precisions."""
        weighted = sparse.diags_array(weights) @ columns
        shrinkage = sparse.diags_array(sd**2 / (1 + sd**2 * (self.membership @ weights)))
        totals = self.membership @ (sparse.diags_array(weights) @ self.loadings)
        absorbed = totals.T @ (shrinkage @ (self.membership @ weighted))
        return (self.transposed @ weighted - absorbed).toarray()


def _indicators(column: pd.Series) -> sparse.csr_array:
    codes = np.unique(column, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


class Chain:
    """A Markov chain at fixed parameters, warmed up from the posterior's mode."""

    def __init__(
        self, model: Crossed, parameters: np.ndarray, guess: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.model = model
        self.parameters = parameters
        self.rng = rng
        self.sds = parameters[3:][model.term]
        self.state = self._mode(guess)
        self.mode = self.state.effects
        self.step = 1.1 * len(guess) ** -0.2
        for length in (6, 10):
            self.approximate(np.mean([self._adapted().weights for _ in range(length)], axis=0))
        self.covariance = linalg.cho_solve((self.root, True), np.eye(len(guess)))

    def log_density(self, state: State) -> float:
        prior = (state.effects / self.sds) ** 2 / 2 + np.log(self.sds * math.sqrt(2 * math.pi))
        return state.value - prior.sum()

    def gradient(self, state: State) -> np.ndarray:
        return state.gradient - state.effects / self.sds**2

    def approximate(self, weights: np.ndarray) -> None:
        self.weights = weights
        precision = self.model.information(weights, self.parameters[2], self.model.loadings)
        precision[np.diag_indices_from(precision)] += self.sds**-2
        self.root = linalg.cholesky(precision, lower=True, check_finite=False)

    def draws(self, count: int) -> list[State]:
        """The first few only adapt the step, which is then fixed."""
        for _ in range(count // 10):
            self._adapted()
        states = []
        for _ in range(count):
            self._move()
            states.append(self.state._replace(weights=np.empty(0)))
        return states

    def log_likelihood(self, states: list[State]) -> tuple[float, float]:
        """By bridge sampling between the draws and the normal approximation, with its error."""
        states = states[:: 1 + len(states) // 400]
        mean = np.mean([s.effects + self.covariance @ self.gradient(s) for s in states], axis=0)
        noise = self.rng.normal(size=(len(mean), len(states)))
        normals = mean + linalg.solve_triangular(self.root.T, noise).T
        constant = np.log(np.diag(self.root) / math.sqrt(2 * math.pi)).sum()

        def log_ratio(state: State) -> float:
            whitened = (state.effects - mean) @ self.root
            ratio = self.log_density(state) + whitened @ whitened / 2 - constant
            return ratio if math.isfinite(ratio) else -math.inf

        exact = np.array([log_ratio(state) for state in states])
        normal = np.array([log_ratio(self.model.state(self.parameters, e)) for e in normals])

        def shares(level: float) -> np.ndarray:
            return special.expit([level - exact, normal - level])

        level = optimize.brentq(
            lambda level: np.subtract(*shares(level).sum(axis=1)),
            exact.min() - 500,
            exact.max() + 500,
        )
        spreads = shares(level).var(axis=1) / shares(level).mean(axis=1) ** 2
        # The chain's draws count for half, as they are correlated.
        error = math.sqrt(spreads @ [2, 1] / len(states))
        if shares(level)[0].sum() < 10:
            return math.nan, math.nan
        return level + self.model.pooled.original.saturated(), error

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        half = linalg.blas.dtrsv(self.root, vector, lower=1)
        return linalg.blas.dtrsv(self.root, half, lower=1, trans=1)

    def _mode(self, guess: np.ndarray) -> State:
        state = self.model.state(self.parameters, guess)
        for _ in range(100):
            self.approximate(state.weights)
            step = self._solve(self.gradient(state))
            if step @ self.gradient(state) < 1:
                break
            step = step / max(1, np.abs(step).max() / 3)
            for length in 0.5 ** np.arange(20):
                trial = self.model.state(self.parameters, state.effects + length * step)
                if self.log_density(trial) > self.log_density(state):
                    state = trial
                    break
        return state

    def _adapted(self) -> State:
        self.step = min(0.9, self.step * math.exp(0.4 * (self._move() - 0.8)))
        return self.state

    def _move(self) -> float:
        """A trajectory of about a quarter period. Returns the chance that it was accepted."""
        step = self.step * self.rng.uniform(0.6, 1.2)
        noise = self.rng.normal(size=len(self.sds))
        momentum = self.root @ noise
        state = self.state
        for _ in range(min(30, round(1.6 / step))):
            momentum = momentum + step / 2 * self.gradient(state)
            effects = state.effects + step * self._solve(momentum)
            # A trajectory that leaps so far has diverged.
            if not np.abs((effects - state.effects) / self.sds).max() < 6:
                return 0.0
            state = self.model.state(self.parameters, effects)
            momentum = momentum + step / 2 * self.gradient(state)
        change = self.log_density(state) - self.log_density(self.state)
        change += (noise @ noise - momentum @ self._solve(momentum)) / 2
        chance = math.exp(min(change, 0)) if math.isfinite(change) else 0.0
        if self.rng.random() < chance:
            self.state = state
        return chance

"""The exact maximum for crossed designs, by Newton's method on Monte Carlo derivatives.

The score is the posterior mean of the complete-data score (Fisher's identity), and the information
follows from Louis's identity. Both hold under any change of variables, so the effects are made to
move with the parameters along the affine fields that minimise the score's variance. That is a
regression on Stein's control variates, and it spans the centred and non-centred forms.

The search starts from the true parameters and takes more draws as it closes in. Its last step is at
most 0.2 standard errors. A variance near zero is sampled a tenth of a standard error inside its
bound, and the expansion carries the estimate the rest of the way. The recorded error is the Monte
Carlo error, from batch means, in its worst direction, plus what the last step may have missed.

A second search starts from the far side of each variance's range: always for up to 1,500 rows, and
beyond that if the score there does not point to the first peak.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from designs import SEED, Design
from posterior import Chain, Crossed, State
from scipy import sparse
from search import FEW_ROWS, Box, Expansion, Peak, expand

TARGET_ERROR = 0.04
FIRST_DRAWS = 48
MOST_DRAWS = 6000


class Fields:
    """Affine vector fields on the effects: some constant, and two linear ones for each term."""

    def __init__(self, chain: Chain, states: list[State]) -> None:
        self.chain = chain
        model, covariance = chain.model, chain.covariance
        self.mean = np.mean([s.effects for s in states], axis=0)
        self.mean += covariance @ np.mean([chain.gradient(s) for s in states], axis=0)
        self.masks = [model.term == term for term in np.unique(model.term)]
        regressors = sparse.csr_array(np.column_stack([np.ones_like(model.x), model.x]))
        pulls = list(model.information(chain.weights, chain.parameters[2], regressors).T)
        wider = chain.parameters * np.where(np.arange(len(chain.parameters)) == 2, 1.01, 1)
        pulls.append(sum(model.state(wider, s.effects).gradient - s.gradient for s in states[:8]))
        pulls += [mask * self.mean for mask in self.masks]
        self.constants = [covariance @ pull for pull in pulls]
        self.constants += [mask * self.mean for mask in self.masks] + [1.0 * self.masks[0]]
        self.matrices = [np.diag(1.0 * mask) for mask in self.masks]
        self.matrices += [covariance * mask for mask in self.masks]

    def controls(self, states: list[State]) -> np.ndarray:
        """Each field's divergence plus its product with the gradient, of mean zero."""
        gradients = np.array([self.chain.gradient(state) for state in states])
        gaps = np.array([state.effects for state in states]) - self.mean
        linear = [np.sum(gradients @ m * gaps, axis=1) + np.trace(m) for m in self.matrices]
        return np.column_stack([gradients @ np.transpose(self.constants), *linear])

    def combined(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constant and the matrix of a sum of the fields."""
        count = len(self.constants)
        matrix = sum(share * m for share, m in zip(shares[count:], self.matrices, strict=True))
        return shares[:count] @ self.constants, matrix


def _regression(controls: np.ndarray, values: np.ndarray) -> np.ndarray:
    centred = controls - controls.mean(axis=0)
    scales = centred.std(axis=0) + 1e-300
    return (
        np.linalg.lstsq(centred / scales, values - values.mean(axis=0), 1e-7)[0] / scales[:, None]
    )


def _complete_score(chain: Chain, state: State) -> np.ndarray:
    sd_scores = ((state.effects / chain.sds) ** 2 - 1) / chain.sds
    return np.r_[state.score, np.bincount(chain.model.term, sd_scores)]


def _complete_hessian(chain: Chain, state: State, moves: np.ndarray) -> np.ndarray:
    """With the effects moving by a row of `moves` for each parameter, less the Jacobian's part."""
    model, sds = chain.model, chain.sds
    size = len(moves)
    hessian = np.empty((size, size))
    for k, step in enumerate(1e-4 * np.r_[0.1, 0.1, chain.parameters[2:]]):
        moved = model.state(
            chain.parameters + step * np.eye(size)[k], state.effects + step * moves[k]
        )
        hessian[k] = moves @ (moved.gradient - state.gradient) / step
        hessian[k, :3] += (moved.score - state.score) / step
    # The prior's part nearly cancels when a variance is small, so it is in closed form.
    own = np.arange(size)[:, None] == 3 + model.term
    standard = state.effects / sds
    slopes = (moves - own * standard) / sds
    mixed = (own * standard / sds) @ slopes.T
    prior = mixed + mixed.T - slopes @ slopes.T + np.diag(own @ sds**-2)
    return (hessian + hessian.T) / 2 + prior


def derivatives(chain: Chain, states: list[State]) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's estimate of the score, and the observed information."""
    fields = Fields(chain, states)
    controls = fields.controls(states)
    scores = np.array([_complete_score(chain, state) for state in states])
    shares = -_regression(controls, scores)
    scores += controls @ shares
    constants, matrices = zip(*map(fields.combined, shares.T), strict=True)
    kept = np.linspace(0, len(states) - 1, min(len(states), 16 + len(states) // 3)).astype(int)
    gaps = np.array([states[i].effects for i in kept]) - fields.mean
    moves = np.stack([gaps @ matrix.T for matrix in matrices], axis=1) + constants
    hessians = np.array(
        [_complete_hessian(chain, states[i], move) for i, move in zip(kept, moves, strict=True)]
    ).reshape(len(kept), -1)
    hessians -= controls[kept] @ _regression(controls[kept], hessians)
    jacobian = np.array([[np.einsum("ij,ji", a, b) for a in matrices] for b in matrices])
    return scores, jacobian - hessians.mean(axis=0).reshape(jacobian.shape) - np.cov(scores.T)


class Stage(NamedTuple):
    """What the draws at one point say."""

    chain: Chain
    states: list[State]
    expansion: Expansion
    summit: np.ndarray
    error: float

    def length(self, step: np.ndarray) -> float:
        """In standard errors."""
        curvatures, axes = np.linalg.eigh(self.expansion.information)
        return math.sqrt(np.abs(curvatures) @ (step @ axes) ** 2)


class Search:
    """Newton's method for one sample."""

    def __init__(self, design: Design, table: pd.DataFrame) -> None:
        self.box = Box(design)
        self.model = Crossed(design, table)
        self.rng = np.random.default_rng([SEED, design.number, 1])
        self.most_draws = min(MOST_DRAWS, max(500, 8_000_000 // design.rows))

    def begin(self, point: np.ndarray, draws: int, guess: np.ndarray | None = None) -> Stage:
        guess = np.zeros(len(self.model.term)) if guess is None else guess
        chain = Chain(self.model, self.box.parameters(point), guess, self.rng)
        return self._stage(point, chain, chain.draws(draws))

    def climb(self, stage: Stage, known: Stage | None = None) -> Stage:
        """A peak, or the `known` one as soon as the search has come near it."""
        reach = 1.0
        last_step = np.zeros_like(stage.summit)
        for _ in range(30):
            point = stage.expansion.point
            if known and known.length(stage.summit - known.summit) < 1.5:
                return known
            step = self._inside(stage) - point
            length = stage.length(step)
            wanted = self._draws_for(stage, max(TARGET_ERROR, length / 6))
            if length < 0.2 and wanted <= len(stage.states):
                break
            if length < max(0.15, stage.error) and wanted > len(stage.states):
                more = stage.chain.draws(wanted - len(stage.states))
                stage = self._stage(point, stage.chain, stage.states + more)
                continue
            # Halve the reach when the search turns back, and let no total variance triple or so.
            turned = stage.length(step + last_step) < stage.length(step - last_step)
            reach = reach / 2 if turned and length > 0.5 else min(1.0, 1.5 * reach)
            change = step[self.box.sds] / (1 - point[self.box.sds])
            last_step = step * reach / max(1, length / 10, change.max() / 0.6, -change.min() / 1.5)
            point = np.clip(point + last_step, *self.box.bounds)
            stage = self.begin(point, wanted, stage.chain.mode)
        return stage

    def peak(self, stage: Stage, peaks: int) -> Peak:
        llf, llf_error = stage.chain.log_likelihood(stage.states)
        expansion = stage.expansion._replace(value=llf).moved(stage.summit)
        # The information is good to a quarter or better along a short step.
        missed = stage.length(self._inside(stage) - stage.expansion.point) / 4
        return Peak(expansion, math.hypot(stage.error, missed), llf_error, peaks)

    def _draws_for(self, stage: Stage, error: float) -> int:
        have = len(stage.states)
        least = FIRST_DRAWS if error > 2 * TARGET_ERROR else 2 * FIRST_DRAWS
        needed = have * (stage.error / error) ** 2
        if least <= have and needed <= 1.3 * have and error == TARGET_ERROR:
            return have
        return round(np.clip(1.2 * needed, least, min(self.most_draws, 6 * have)))

    def _inside(self, stage: Stage) -> np.ndarray:
        point = stage.summit.copy()
        floors = np.minimum(0.1 * stage.expansion.scales(), 0.02)
        point[self.box.sds] = np.maximum(point, floors)[self.box.sds]
        return point

    def _stage(self, point: np.ndarray, chain: Chain, states: list[State]) -> Stage:
        box = self.box
        scores, information = derivatives(chain, states)
        local = Expansion(chain.parameters, 0.0, scores.mean(axis=0), information)
        steps = np.full(len(point), 1e-5)
        steps[box.sds] = 3e-4 * np.minimum(point, 1 - point)[box.sds]
        anywhere = np.outer([-np.inf, np.inf], np.ones(len(point)))
        expansion = expand(lambda p: local.at(box.parameters(p)), point, steps, anywhere)
        # The second step is taken with the bounds that the first one met held fixed.
        summit = expansion.moved(expansion.summit(box.bounds))
        free = summit.free(box.bounds)
        if not free.all():
            summit = summit.moved(summit.summit(box.bounds))
        jacobian = [
            (box.parameters(point + m) - chain.parameters) / m.sum() for m in np.diag(steps)
        ]
        batches = [part.mean(axis=0) for part in np.array_split(scores, 24)]
        noise = np.cov(np.array(jacobian)[free] @ np.transpose(batches)) / len(batches)
        ratios = np.linalg.eigvals(
            np.linalg.solve(expansion.information[np.ix_(free, free)], noise)
        )
        return Stage(chain, states, expansion, summit.point, math.sqrt(np.abs(ratios).max()))


def maximum(design: Design, table: pd.DataFrame, truth: np.ndarray) -> Peak:
    search = Search(design, table)
    shares = search.box.sds
    start = truth.copy()
    start[shares] = np.maximum(start[shares], 0.005)
    first = search.climb(search.begin(start, FIRST_DRAWS))
    start = first.summit.copy()
    start[shares] = np.where(start[shares] < 0.35, 0.6, 0.1)
    second = search.begin(start, FIRST_DRAWS)
    if design.rows > FEW_ROWS and second.expansion.score @ (first.summit - start) > 0:
        return search.peak(first, 1)
    second = search.climb(second, known=first)
    if second is first:
        return search.peak(first, 1)
    heights = [stage.chain.log_likelihood(stage.states)[0] for stage in (first, second)]
    return search.peak(second if heights[1] > heights[0] else first, 2)

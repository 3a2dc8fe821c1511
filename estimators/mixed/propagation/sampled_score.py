"""The exact score at one point, estimated by Markov chains as precisely as the caller needs."""

import math
from functools import partial

import numpy as np

from ...arrays import Floats
from ...numerics import threads
from ...numerics.lanes import LANES
from ..adjoint import Adjoint
from ..rules import Rule
from .fixed_point import Propagation
from .hamiltonian import Chains, Moves, Sums, Target, advance
from .likelihood import PropagatedLikelihood

_PATH = math.pi / 2  # the rotation that would give a normal posterior independent draws
_ACCEPTANCE = 0.75
_MOST_STEPS = 64
_WARM_UP = 12  # transitions, once the step suits the chains
_LONGEST_WARM_UP = 60
_BATCH = 4  # the transitions in each of the first batches
_TOLERANCE = 1e-6
_ENTRIES_PER_CELL = 30  # of the factor, which cost as much in a step as one cell does


class SampledScore:
    """Each chain's mean over a batch of draws is one estimate, and their spread gives the error."""

    def __init__(self, plain: Propagation, working: Floats, rng: np.random.Generator) -> None:
        self._cells = cells = plain.cells
        self._working = working
        self._rng = rng
        self._by_row = cells.marginal.general.integrand(working)
        f = cells.integrand(self._by_row)
        approximation = Rule(engine=PropagatedLikelihood(cells, {plain: 1}, _TOLERANCE))
        self._approximate = cells.marginal.evaluate(approximation, working)[1]
        found = plain.solve(f, working, _TOLERANCE)
        if found is None:
            raise FloatingPointError("Expectation propagation found no fixed point.")
        sparsity = cells.sparsity
        self._target = Target(sparsity, f, found.sites, found.normal)
        self._chains = Chains.at_mean(len(sparsity.previous), len(cells))
        self._step = np.full(cells.marginal.layout.blocks, _PATH / 4)
        entries = np.diff(sparsity.pattern.pointer[sparsity.block_effects])
        self._block_cost = np.diff(sparsity.block_rows) + entries / _ENTRIES_PER_CELL
        self._parts = threads.divide(self._block_cost.cumsum(), 32.0)
        self._means: list[Floats] = []  # for each batch: (lane, parameter)
        self._lengths: list[int] = []
        self.work = 0.0
        """So far, in evaluations of a cell in all lanes."""
        self._warm_up()
        self.extend()

    @property
    def draws(self) -> int:
        return LANES * sum(self._lengths)

    def extend(self) -> None:
        """Four more batches, which add half as many draws again."""
        length = max(_BATCH, sum(self._lengths) // 8)
        for _ in range(4):
            sums = Sums.zero(self._target.f)
            for _ in range(length):
                self._transition(sums)
            self._means.append(
                np.array([self._score(sums, lane) for lane in range(LANES)]) / length
            )
            self._lengths.append(length)

    def estimate(self) -> tuple[Floats, Floats]:
        """The score, and its covariance matrix over seeds."""
        means = np.concatenate(self._means)
        shares = np.repeat(self._lengths, LANES) / self.draws
        mean = shares @ means
        deviations = (means - mean) * shares[:, None]
        # If the chains mix slowly, whole chains differ by more than their batches suggest.
        by_chain = deviations.reshape(-1, LANES, len(mean)).sum(axis=0)
        from_batches = deviations.T @ deviations / (1 - 1 / len(means))
        from_chains = by_chain.T @ by_chain / (1 - 1 / LANES)
        return self._approximate + mean, (from_batches + from_chains) / 2

    def _warm_up(self) -> None:
        """Each block's step is tuned, by ever smaller changes, and then left alone."""
        sums, settled = Sums.zero(self._target.f), 0
        for _ in range(_LONGEST_WARM_UP):
            acceptance = self._transition(sums)
            rate = 1.0 / math.sqrt(1 + settled)
            self._step = np.minimum(self._step * np.exp(rate * (acceptance - _ACCEPTANCE)), _PATH)
            if np.average(acceptance, weights=self._block_cost) > _ACCEPTANCE / 2:
                settled += 1
            if settled == _WARM_UP:
                return

    def _transition(self, sums: Sums) -> Floats:
        rng, blocks = self._rng, len(self._step)
        # A chain that has strayed up a link's steep side needs a short step now and then.
        step = self._step * rng.uniform(0.5, 1.3)
        steps = np.clip(np.round(_PATH / step), 1, _MOST_STEPS).astype(np.int64)
        momentum = rng.standard_normal(self._chains.state.shape)
        threshold = -rng.standard_exponential((blocks, LANES))
        moves = Moves(momentum, threshold, step, steps, np.empty(blocks))
        threads.each(partial(advance, self._target, self._chains, moves, sums), self._parts)
        self.work += float((steps + 2) @ self._block_cost)
        return moves.acceptance

    def _score(self, sums: Sums, lane: int) -> Floats:
        marginal, unused = self._cells.marginal, np.empty(0)
        predictor, loading, decay, precision = (total[..., lane] for total in sums)
        adjoint = Adjoint(predictor, loading, decay, precision, unused, unused)
        summed = marginal.block_weights is None
        scores = self._cells.scores(self._by_row, adjoint, self._working, False, summed)
        return np.asarray(marginal.weigh(scores).sum(axis=0))

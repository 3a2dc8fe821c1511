"""Rows with the same linear predictor, merged into cells.

A cell gets one site, so the approximation is the same whether counts come as trials, as weights or
as repeated rows, and none of its error stems from rows that repeat one another.
"""

from itertools import pairwise

import numpy as np

from ...arrays import Floats, Ints
from ...densities import ONE_TRIAL
from ...families import POISSON, VOLATILITY
from ..adjoint import Adjoint
from ..layout import Sparsity, find_sparsity
from ..marginal import Marginal
from ..mode import Integrand

_SMALLEST_DENSE = 48  # effects, below which LAPACK gains nothing
_NEARLY_DENSE = 0.2  # the share of a column's entries from which the rest is best stored in full
_DIFFUSE = 1e-6
"""The precision of a walk's start. With none, a series of one cell would leave it no cavity."""


class Cells:
    """Sorted by block. A cell's log-density is its weight times that of its outcome."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        layout = marginal.layout
        by_row = layout.sparsity
        self.first_row, cell = _distinct_rows(marginal)
        self.outcome, self.weights = _merge_outcomes(marginal, cell)
        self.block = layout.row_block[self.first_row]
        self.dense = _dense_remainders(by_row)
        """The ranges of effects, each at the end of its block, that LAPACK factors."""
        self.sparsity = find_sparsity(
            np.bincount(self.block + 1).cumsum(),
            by_row.block_effects,
            by_row.slots[self.first_row],
            by_row.previous,
            self.dense,
        )

    def __len__(self) -> int:
        return len(self.first_row)

    def integrand(self, by_row: Integrand) -> Integrand:
        return by_row._replace(
            outcome=self.outcome,
            trials=ONE_TRIAL,
            weights=self.weights,
            predictor=by_row.predictor[self.first_row],
            loading=by_row.loading.take(self.first_row, 0),
            precision=np.where(by_row.precision == 0, _DIFFUSE, by_row.precision),
        )

    def scores(
        self, by_row: Integrand, adjoint: Adjoint, working: Floats, normalised: bool, summed: bool
    ) -> Floats:
        """From derivatives in the cells' terms to those in the parameters: (block, parameter).

        ``normalised`` says whether the prior's normalising factors belong to the function.
        """
        predictor = np.zeros_like(by_row.predictor)
        predictor[self.first_row] = adjoint.predictor
        loading = np.zeros_like(by_row.loading)
        loading[self.first_row] = adjoint.loading
        in_rows = adjoint._replace(predictor=predictor, loading=loading)
        ratio = np.full(self.marginal.layout.blocks, float(normalised))
        return self.marginal.general.chain_rule(by_row, in_rows, working, ratio, summed)


def _distinct_rows(marginal: Marginal) -> tuple[Ints, Ints]:
    """Each cell's first row, and each row's cell."""
    layout, panel = marginal.layout, marginal.panel
    assert panel.random is not None
    cell = combine_codes(*layout.sparsity.slots.T)
    offset = () if panel.offset is None else (panel.offset,)
    initial = () if panel.initial is None else (panel.initial,)
    for column in (*panel.regressors.T, *panel.random.T, *offset, *initial):
        if cell.max() + 1 == len(cell):
            break
        cell = combine_codes(cell, np.unique(layout.sort(column), return_inverse=True)[1])
    return np.unique(cell, return_index=True)[1], cell


def combine_codes(*codes: Ints) -> Ints:
    """Number the combinations that occur, in their lexical order."""
    combined = np.zeros(len(codes[0]), np.int64)
    for code in codes:
        combined = np.unique(combined * (code.max() + 1) + code, return_inverse=True)[1]
    return combined


def _merge_outcomes(marginal: Marginal, cell: Ints) -> tuple[Floats, Floats]:
    """Each density is linear in one statistic: the successes, the count, or the square."""
    layout, panel = marginal.layout, marginal.panel
    frequency = layout.sort(panel.frequencies())
    statistic = layout.sort(panel.outcome)
    if marginal.family == VOLATILITY:
        statistic = statistic**2
    total = np.bincount(cell, frequency * statistic)
    if marginal.family < POISSON and panel.trials is not None:
        frequency = frequency * layout.sort(panel.trials)
    weights = np.bincount(cell, frequency).astype(np.float64)
    mean = np.divide(total, weights, out=np.zeros(len(weights)), where=weights > 0)
    return (np.sqrt(mean) if marginal.family == VOLATILITY else mean), weights


def _dense_remainders(sparsity: Sparsity) -> list[tuple[int, int]]:
    """Where crossed effects have filled the factor in."""
    if np.diff(sparsity.block_effects).max() < _SMALLEST_DENSE:
        return []
    entries = np.diff(sparsity.pattern.pointer)
    ranges = []
    for first, last in pairwise(sparsity.block_effects.tolist()):
        size = np.arange(last - first, 0, -1)
        full = entries[first:last] > np.maximum(_NEARLY_DENSE * size, _SMALLEST_DENSE)
        # The columns after a long one may still be short, if those effects are not linked.
        operations = np.cumsum(entries[first:last][::-1].astype(np.float64) ** 2)[::-1]
        full &= operations > (_NEARLY_DENSE**2 / 3) * size.astype(np.float64) ** 3
        if full.any():
            ranges.append((first + int(full.argmax()), last))
    return ranges

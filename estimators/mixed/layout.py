"""Which effects each row loads on, the independent blocks that they form, and their ordering.

Effects are standardised to a variance of one, and so are a random walk's steps. Its diffuse start
is one more effect, without any prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, renumber
from ..covariance import Grouping
from ..data.panel import Panel
from ..data.random_terms import SERIES
from ..errors import InputError
from ..numerics.jit import kernel
from ..numerics.sparse import Pattern, analyse, locate
from .variances import MOST_LISTED

Entry = TypeVar("Entry", bound=np.generic)

MOST_OPERATIONS = 5e9  # in one factorisation: a dense block of about 3,000 effects
MOST_PAIRS = 2e8  # of effects within a row, over all rows


class Sparsity(NamedTuple):
    """What the kernels need. Rows and effects are sorted by block."""

    block_rows: Ints  # (block + 1,): where each block's rows begin
    block_effects: Ints  # (block + 1,)
    slots: Ints  # (row, slot): the effects in a row's linear predictor
    place: Ints  # (row, pair): where their products go in the factor, by rows of a lower triangle
    previous: Ints  # (effect,): the state before, or -1
    link: Ints  # (effect,): where its product with that state goes
    pattern: Pattern


@dataclass(frozen=True)
class Factor:
    """The levels of one term."""

    kind: str
    level: Ints  # (row,), in the panel's order
    effects: Ints  # (level, dimension): their positions among all effects
    distance: Ints  # (level,): periods since the state before; 0 if there is none


@dataclass(frozen=True)
class Layout:
    factors: tuple[Factor, ...]  # one for each term, and last a random walk's start
    order: Ints  # the panel's rows, by block
    block_rows: Ints  # (block + 1,): where each block's rows begin
    block_effects: Ints

    @property
    def blocks(self) -> int:
        return len(self.block_rows) - 1

    @property
    def block_sizes(self) -> Ints:
        return self.block_effects[1:] - self.block_effects[:-1]

    @property
    def width(self) -> int:
        """The number of effects in a row."""
        return sum(factor.effects.shape[1] for factor in self.factors)

    @property
    def one_grouping(self) -> bool:
        return _is_one_grouping(self.factors)

    @cached_property
    def row_block(self) -> Ints:
        return np.arange(self.blocks).repeat(self.block_rows[1:] - self.block_rows[:-1])

    @cached_property
    def effect_block(self) -> Ints:
        return np.arange(self.blocks).repeat(self.block_sizes)

    @cached_property
    def sparsity(self) -> Sparsity:
        index, previous = self.sort(_loadings(self.factors)), _chains(self.factors)
        return find_sparsity(self.block_rows, self.block_effects, index, previous)

    @cached_property
    def _in_order(self) -> bool:
        return bool((self.order[1:] > self.order[:-1]).all())

    def sort(self, per_row: NDArray[Entry]) -> NDArray[Entry]:
        """From the panel's order to that of the blocks. The result must not be written."""
        return np.ascontiguousarray(per_row) if self._in_order else per_row.take(self.order, 0)

    def hierarchy(self) -> list[Factor] | None:
        """The factors from the outermost in, or None unless each is nested in the one before."""
        if any(factor.kind in SERIES for factor in self.factors):
            return None
        inner_first = _by_size(self.factors)
        nested = all(is_nested(a.level, b.level) for a, b in pairwise(inner_first))
        return inner_first[::-1] if nested else None

    def weigh_blocks(self, panel: Panel) -> Floats:
        """Each independent block's sampling weight."""
        if self.blocks == 1:
            raise InputError(
                "Sampling weights need independent groups, and these effects link all rows."
            )
        return weigh_groups(self.sort(panel.frequencies()), self.block_rows, self.sort(panel.rows))

    def by_block(self, per_row: Floats) -> Floats:
        return np.add.reduceat(per_row, self.block_rows[:-1])


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether rows that share an inner code always share their outer one."""
    chosen = np.empty(inner.max() + 1, dtype=np.int64)
    chosen[inner] = outer
    return bool((chosen[inner] == outer).all())


def weigh_groups(weights: Floats, edges: Ints, rows: Ints) -> Floats:
    """Each group's sampling weight, from those of the table's ``rows``, sorted by group."""
    first = edges[:-1].repeat(np.diff(edges))
    strays = np.flatnonzero(weights != weights[first])
    if len(strays):
        one, other = rows[[first[strays[0]], strays[0]]] + 1
        raise InputError(
            "A sampling weight multiplies the log-likelihood of a whole group, so rows that random "
            f"effects link must have the same one, but it differs between rows {one} and {other}."
        )
    return weights[edges[:-1]]


def group_clusters(group: Ints, cluster: Ints, first_rows: Ints) -> Grouping:
    """The cluster of each of a likelihood's terms, given a row of each."""
    if not is_nested(group, cluster):
        raise InputError("Rows that share a random effect must be in the same 'cluster'.")
    return Grouping("cluster", cluster[first_rows])


def lay_out(panel: Panel) -> Layout:
    _check_width(panel)
    factors = _number_effects(_find_levels(panel))
    size, first = sum(factor.effects.size for factor in factors), factors[0]
    if _is_one_grouping(factors):
        block = np.arange(size) // first.effects.shape[1]
    else:
        block = _connect(_loadings(factors), _chains(factors))
    row_block = block[first.effects[:, 0]][first.level]
    # A stable sort keeps each block's largest factor first, which is what keeps the fill small.
    position = np.empty(size, dtype=np.int64)
    position[block.argsort(kind="stable")] = np.arange(size)
    factors = [Factor(f.kind, f.level, position[f.effects], f.distance) for f in factors]
    rows, effects = (np.bincount(codes + 1).cumsum() for codes in (row_block, block))
    return Layout(tuple(factors), row_block.argsort(kind="stable"), rows, effects)


def _is_one_grouping(factors: Sequence[Factor]) -> bool:
    return len(factors) == 1 and factors[0].kind not in SERIES


@kernel
def _connect(index: Ints, previous: Ints) -> Ints:
    """Each effect's block, by union-find. Blocks are numbered as their first effects come."""
    leader = np.empty(len(previous), np.int64)
    for j in range(len(previous)):  # a state comes after the one before it
        leader[j] = j if previous[j] < 0 else leader[previous[j]]
    for row in range(len(index)):
        for a in range(1, index.shape[1]):
            one, other = index[row, 0], index[row, a]
            while one != other:  # climb from the later of the two, and hang it under the earlier
                one, other = max(one, other), min(one, other)
                above = leader[one]
                leader[one] = min(above, other)
                one = other if above == one else above
    blocks = 0
    for j in range(len(leader)):
        leader[j], blocks = (blocks, blocks + 1) if leader[j] == j else (leader[leader[j]], blocks)
    return leader


def _check_width(panel: Panel) -> None:
    assert panel.random is not None
    rows, effects = panel.random.shape
    crowded = any(t.kind == "correlated" and len(t.names) > MOST_LISTED for t in panel.terms)
    if crowded or rows * effects**2 > MOST_PAIRS:
        raise InputError(
            f"{effects} random effects in each of {rows:,} rows are too many for this method, "
            f"which takes {MOST_LISTED} correlated ones, and {MOST_PAIRS:,.0f} rows times effects "
            "squared. For one probit term, use method 'ep'."
        )


def _find_levels(panel: Panel) -> list[Factor]:
    assert panel.groups is not None and panel.steps is not None
    factors, starts = [], []
    for term, group, step in zip(panel.terms, panel.groups.T, panel.steps.T, strict=True):
        if term.kind in SERIES:
            span = step.max() + 1
            keys, level = np.unique(group * span + step, return_inverse=True)
            distance = np.where(np.diff(keys // span, prepend=-1) == 0, np.diff(keys, prepend=0), 0)
        else:
            keys, level = renumber(group)
            distance = np.zeros(len(keys), dtype=np.int64)
        if len(keys) < 2:
            raise InputError(f"A random effect needs at least two levels of '{term.group}'.")
        if term.kind in SERIES and not distance.any():
            raise InputError(f"The term {term.kind} needs a series with more than one time.")
        factors.append(
            Factor(term.kind, level, np.empty((len(keys), len(term.names)), np.int64), distance)
        )
        if term.kind == "rw":
            series, member = np.unique(group, return_inverse=True)
            none = np.zeros(len(series), dtype=np.int64)
            starts.append(Factor("start", member, none[:, None].copy(), none))
    return factors + starts


def _by_size(factors: Sequence[Factor]) -> list[Factor]:
    return sorted(factors, key=lambda factor: -len(factor.effects))


def _number_effects(factors: list[Factor]) -> list[Factor]:
    used = 0
    for factor in _by_size(factors):
        factor.effects[:] = used + np.arange(factor.effects.size).reshape(factor.effects.shape)
        used += factor.effects.size
    return factors


def _loadings(factors: Sequence[Factor]) -> Ints:
    return np.hstack([factor.effects.take(factor.level, 0) for factor in factors])


def _chains(factors: Sequence[Factor]) -> Ints:
    previous = np.full(sum(factor.effects.size for factor in factors), -1)
    for factor in factors:
        if factor.kind in SERIES:
            later = np.flatnonzero(factor.distance)
            previous[factor.effects[later, 0]] = factor.effects[later - 1, 0]
    return previous


def find_sparsity(
    block_rows: Ints,
    block_effects: Ints,
    index: Ints,
    previous: Ints,
    dense: Sequence[tuple[int, int]] = (),
) -> Sparsity:
    """Each range of effects in ``dense`` is stored in full, zeros included."""
    slots, own = index.shape[1], np.arange(len(previous))
    pairs = [(a, b) for a in range(slots) for b in range(a + 1)]
    one, other = (index.take(side, axis=1).ravel() for side in zip(*pairs, strict=True))
    before = np.where(previous < 0, own, previous)
    # A range fills in once its first effect is linked to all the others.
    rows = np.concatenate([one, own, *(np.arange(first, last) for first, last in dense)])
    columns = np.concatenate([other, before, *(np.full(b - a, a) for a, b in dense)])
    pattern = analyse(rows, columns, len(own), np.inf if dense else MOST_OPERATIONS)
    if pattern is None:
        raise InputError(
            "The crossed effects leave a dense block of more than about 3,000 effects, which is "
            "too large to factor. Keep one grouping and use method 'agq', or treat it as fixed "
            "with method 'fe' or 'cml'."
        )
    place = locate(pattern, one, other).reshape(-1, len(pairs))
    link = locate(pattern, own, before)
    return Sparsity(block_rows, block_effects, index, place, previous, link, pattern)

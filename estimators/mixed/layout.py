"""Which effects each row loads on, the independent blocks that they form, and their ordering.

Effects are standardised to a variance of one, and so are a random walk's steps. Its diffuse start
is one more effect, without any prior.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..arrays import Floats, Ints
from ..data.panel import Panel
from ..data.random_terms import SERIES
from ..errors import InputError
from ..numerics.sparse import Pattern, analyse, locate
from .variances import MOST_LISTED

MOST_OPERATIONS = 5e9  # in one factorisation: a dense block of about 3,000 effects
MOST_PAIRS = 2e8  # of effects within a row, over all rows


class Sparsity(NamedTuple):
    """What the kernels need. Rows and effects are sorted by block."""

    block_rows: Ints  # (block + 1,): where each block's rows begin
    block_effects: Ints  # (block + 1,)
    slots: Ints  # (row, slot): the effects in a row's linear predictor
    place: Ints  # (row, slot, slot): where their products go in the factor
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
    row_block: Ints
    effect_block: Ints
    sparsity: Sparsity

    @property
    def blocks(self) -> int:
        return len(self.sparsity.block_rows) - 1

    @property
    def block_sizes(self) -> Ints:
        return np.diff(self.sparsity.block_effects)

    def hierarchy(self) -> list[Factor] | None:
        """The factors from the outermost in, or None unless each is nested in the one before."""
        if any(factor.kind in SERIES for factor in self.factors):
            return None
        inner_first = _by_size(self.factors)
        nested = all(is_nested(a.level, b.level) for a, b in pairwise(inner_first))
        return inner_first[::-1] if nested else None

    def by_block(self, per_row: Floats) -> Floats:
        return np.add.reduceat(per_row, self.sparsity.block_rows[:-1])


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether rows that share an inner code always share their outer one."""
    chosen = np.empty(inner.max() + 1, dtype=np.int64)
    chosen[inner] = outer
    return bool((chosen[inner] == outer).all())


def lay_out(panel: Panel) -> Layout:
    _check_width(panel)
    factors = _number_effects(_find_levels(panel))
    size = sum(factor.effects.size for factor in factors)
    index, previous = _loadings(factors), _chains(factors, size)
    linked = np.flatnonzero(previous >= 0)
    edges = (
        np.append(np.repeat(index[:, 0], index.shape[1]), linked),
        np.append(index, previous[linked]),
    )
    graph = coo_array((np.ones(len(edges[0]), dtype=np.bool_), edges), shape=(size, size))
    block = connected_components(graph, directed=False)[1].astype(np.int64)

    # A stable sort keeps each block's largest factor first, which is what keeps the fill small.
    position = np.empty(size, dtype=np.int64)
    position[np.argsort(block, kind="stable")] = np.arange(size)
    factors = [Factor(f.kind, f.level, position[f.effects], f.distance) for f in factors]
    row_block, effect_block = block[index[:, 0]], np.sort(block)
    order = np.argsort(row_block, kind="stable")
    starts = [np.append(0, np.cumsum(np.bincount(codes))) for codes in (row_block, effect_block)]
    sparsity = _analyse(starts[0], starts[1], _loadings(factors)[order], _chains(factors, size))
    return Layout(tuple(factors), order, row_block[order], effect_block, sparsity)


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
        span = step.max() + 1
        keys, level = np.unique(group * span + step, return_inverse=True)
        distance = np.where(np.diff(keys // span, prepend=-1) == 0, np.diff(keys, prepend=0), 0)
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


def _by_size(factors: "tuple[Factor, ...] | list[Factor]") -> list[Factor]:
    return sorted(factors, key=lambda factor: -len(factor.effects))


def _number_effects(factors: list[Factor]) -> list[Factor]:
    used = 0
    for factor in _by_size(factors):
        factor.effects[:] = used + np.arange(factor.effects.size).reshape(factor.effects.shape)
        used += factor.effects.size
    return factors


def _loadings(factors: list[Factor]) -> Ints:
    return np.hstack([factor.effects[factor.level] for factor in factors])


def _chains(factors: list[Factor], size: int) -> Ints:
    previous = np.full(size, -1)
    for factor in factors:
        later = np.flatnonzero(factor.distance)
        previous[factor.effects[later, 0]] = factor.effects[later - 1, 0]
    return previous


def _analyse(block_rows: Ints, block_effects: Ints, index: Ints, previous: Ints) -> Sparsity:
    slots, own = index.shape[1], np.arange(len(previous))
    one, other = np.repeat(index, slots), np.tile(index, slots).ravel()
    before = np.where(previous < 0, own, previous)
    pattern = analyse(np.append(one, own), np.append(other, before), len(own), MOST_OPERATIONS)
    if pattern is None:
        raise InputError(
            "The crossed effects leave a dense block of more than about 3,000 effects, which is "
            "too large to factor. Keep one grouping and use method 'agq', or treat it as fixed "
            "with method 'fe' or 'cml'."
        )
    place = locate(pattern, one, other).reshape(-1, slots, slots)
    link = locate(pattern, own, before)
    return Sparsity(
        block_rows, block_effects, np.ascontiguousarray(index), place, previous, link, pattern
    )

"""Which stars to try: one correction for each way in which cells share effects.

A correction is the log-likelihood with stars less that with a site for each cell. To first order
it is a sum over the pairs of cells in a star, so the corrections of several factors add up. Pairs
that share a finer grouping too, such as a class within a school, belong to that grouping's
correction, and are taken out of the coarser one's.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..layout import is_nested
from .cells import Cells, combine_codes
from .fixed_point import Propagation
from .stars import Stars

_SHARED_PAIRS = 0.1  # the share of a grouping's pairs from which a finer one is set apart
_MOST_GROUPINGS = 12


class Correction(NamedTuple):
    stars: Propagation
    baseline: Propagation


def list_corrections(plain: Propagation, loading: Floats) -> list[Correction]:
    """``loading`` is the cells', at the parameters that the centres should suit."""
    cells = plain.cells
    groupings: list[Ints] = []
    for effect in cells.sparsity.slots.T:
        _add_grouping(groupings, combine_codes(effect))
    factors = list(groupings)
    corrections = []
    for grouping in groupings:  # which grows on the way
        centres = _centres(cells, grouping, loading)
        baseline = plain
        if (finer := _finer_grouping(grouping, factors)) is not None:
            baseline = Propagation(cells, _stars(finer, centres), plain)
            _add_grouping(groupings, finer)
        stars = Propagation(cells, _stars(grouping, centres), plain)
        corrections.append(Correction(stars, baseline))
    return corrections


def _pairs(grouping: Ints) -> float:
    sizes = np.bincount(grouping).astype(np.float64)
    return float(sizes @ (sizes - 1)) / 2


def _add_grouping(groupings: list[Ints], new: Ints) -> None:
    known = any(is_nested(new, old) and is_nested(old, new) for old in groupings)
    if _pairs(new) and not known and len(groupings) < _MOST_GROUPINGS:
        groupings.append(new)


def _finer_grouping(grouping: Ints, factors: list[Ints]) -> Ints | None:
    """Its intersection with the factor that shares most of its pairs, if that is a fair share."""
    finer = [combine_codes(grouping, other) for other in factors if not is_nested(grouping, other)]
    closest = max(finer, key=_pairs, default=None)
    if closest is None or _pairs(closest) < _SHARED_PAIRS * _pairs(grouping):
        return None
    return closest


def _centres(cells: Cells, grouping: Ints, loading: Floats) -> Floats:
    """In each group, the combination of its shared effects that explains most of its predictors."""
    shared = np.flatnonzero([is_nested(grouping, effect) for effect in cells.sparsity.slots.T])
    centres = np.zeros_like(loading)
    if len(shared) == 1:
        centres[:, shared] = 1.0
        return centres
    products = np.zeros((grouping.max() + 1, len(shared), len(shared)))
    for i, a in enumerate(shared):
        for j, b in enumerate(shared[: i + 1]):
            products[:, i, j] = np.bincount(grouping, cells.weights * loading[:, a] * loading[:, b])
    centres[:, shared] = np.linalg.eigh(products, UPLO="L")[1][grouping, :, -1]
    return centres


def _stars(grouping: Ints, centres: Floats) -> Stars:
    return Stars(grouping.argsort(kind="stable"), np.bincount(grouping + 1).cumsum(), centres)

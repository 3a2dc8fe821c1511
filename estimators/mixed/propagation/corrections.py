"""Which stars to try: one correction for each way in which cells share effects.

A correction is the log-likelihood with stars less that with a site for each cell. To first order
it is a sum over the pairs of cells in a star, so the corrections of several factors add up. Pairs
that share a finer grouping too, such as a class within a school, belong to that grouping's
correction, and are taken out of the coarser one's.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..layout import is_nested
from .cells import combine_codes
from .centres import Centres
from .fixed_point import Propagation

_SHARED_PAIRS = 0.1  # the share of a grouping's pairs from which a finer one is set apart
_MOST_GROUPINGS = 12
_ERROR_RATE = 0.35  # set by the designs of the accuracy benchmark


class Correction(NamedTuple):
    stars: Propagation
    baseline: Propagation
    holds_groups: bool  # whether another factor is nested in the stars

    def likely_error(self, llf: float) -> float:
        """Of its last value, ``llf``. A rule of thumb, which is zero where the stars are exact."""
        share = max(self.stars.unexplained_share, 0.0)
        return _ERROR_RATE * abs(llf) * (math.sqrt(share) if self.holds_groups else share)


def list_corrections(plain: Propagation, point: Floats) -> list[Correction]:
    """``point`` is a first guess of the parameters."""
    cells = plain.cells
    loading = cells.integrand(cells.marginal.general.integrand(point)).loading
    groupings: list[Ints] = []
    for effect in cells.sparsity.slots.T:
        _add_grouping(groupings, combine_codes(effect))
    factors = list(groupings)
    corrections = []
    for grouping in groupings:  # which grows on the way
        centres = Centres(cells, grouping, loading)
        baseline = plain
        if (finer := _finer_grouping(grouping, factors)) is not None:
            baseline = plain.with_stars(finer, centres)
            _add_grouping(groupings, finer)
        stars = plain.with_stars(grouping, centres)
        holds_groups = any(one is not grouping and is_nested(one, grouping) for one in factors)
        corrections.append(Correction(stars, baseline, holds_groups))
    return corrections


def corrected_terms(plain: Propagation, corrections: list[Correction]) -> dict[Propagation, int]:
    """How often each approximation counts, without those that cancel."""
    terms = Counter({plain: 1})
    for correction in corrections:
        terms[correction.stars] += 1
        terms[correction.baseline] -= 1
    return {propagation: times for propagation, times in terms.items() if times}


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

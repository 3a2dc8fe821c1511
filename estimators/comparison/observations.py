"""Which row of one fit is which row of another, whatever their order and their tables' index."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..data.columns import Values, labels
from ..errors import InputError
from .fits import Sample
from .shuffled import find_combination

_ROUNDING = 1e-9
_TELLING_FALLS = 50  # outcomes that agree through so many ups and downs were not shuffled


def pairings(full: Sample, restricted: Sample) -> Iterator[Ints]:
    """Ways to give each row of ``full`` a row of ``restricted``, the cheapest first.

    Each keeps the outcomes, trials and weights. If the models nest under any one of them, the
    restricted likelihood is that of a special case on the full fit's own rows.
    """
    sizes = [len(sample.panel.rows) for sample in (full, restricted)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The fits use different rows, {sizes[0]:,} and {sizes[1]:,}, so their likelihoods do "
            "not compare."
        )
    one, other = _responses(full), _responses(restricted)
    tried: list[Ints] = []
    for match in _candidates(full, restricted):
        difference = _first_difference(one, other, match)
        if difference is None and not any(np.array_equal(match, old) for old in tried):
            tried.append(match)
            yield match
    if not tried:
        raise InputError(
            f"The fits use different rows: they differ in {difference}, so their likelihoods do "
            "not compare."
        )


def differing_column(full: Sample, restricted: Sample, match: Ints) -> str | None:
    """The first thing that both fits hold, and hold differently. Groups may be relabelled."""
    if name := _first_difference(_contents(full), _contents(restricted), match):
        return name
    groups, other_groups = _groupings(full), _groupings(restricted)
    for name in groups:
        if name in other_groups and not same_partition(groups[name], other_groups[name][match]):
            return name
    return None


def same_partition(one: Ints, other: Ints) -> bool:
    """Whether two sets of codes put the same rows together."""
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _pair_up(one: Ints, other: Ints) -> Ints:
    match = np.empty(len(one), dtype=np.int64)
    match[one.argsort(kind="stable")] = other.argsort(kind="stable")
    return match


def _candidates(full: Sample, restricted: Sample) -> Iterator[Ints]:
    in_order = _pair_up(full.panel.rows, restricted.panel.rows)
    yield in_order
    classes = np.zeros((2, len(full.panel.rows)), dtype=np.int64)
    for one, other in _pairs_of_columns(full, restricted):
        classes = _refined(classes, one, other)
        if classes.max() == classes.shape[1] - 1:
            break
    yield _pair_up(*_refined(classes, _index_ranks(full), _index_ranks(restricted)))
    outcome = full.panel.outcome
    unsorted = np.count_nonzero(np.diff(outcome) < 0) > _TELLING_FALLS
    if not (unsorted and np.array_equal(outcome, restricted.panel.outcome[in_order])):
        yield _pair_up(*_refined_by_regressors(classes, full, restricted))


def _first_difference(one: dict[str, Values], other: dict[str, Values], match: Ints) -> str | None:
    for name in one:
        if name in other and not _same_values(one[name], other[name][match]):
            return name
    return None


def _responses(sample: Sample) -> dict[str, Values]:
    panel = sample.panel
    return {
        "their outcomes": panel.outcome,
        "their trials": np.ones(len(panel.rows)) if panel.trials is None else panel.trials,
        "their weights": panel.frequencies(),
    }


def _contents(sample: Sample) -> dict[str, Values]:
    variables = {f"the values of '{name}'": values for name, values in sample.variables.items()}
    return _responses(sample) | variables


def _groupings(sample: Sample) -> dict[str, Ints]:
    panel, method = sample.panel, sample.fit.method
    named = [(method.unit, panel.unit), (method.time, panel.time)]
    if panel.groups is not None:
        named += zip((term.group for term in panel.terms), panel.groups.T, strict=True)
    return {f"the groups of '{name}'": codes for name, codes in named if name and codes is not None}


def _same_values(one: Values, other: Values) -> bool:
    left, right = np.asarray(one), np.asarray(other)
    if left.dtype.kind not in "biuf" or right.dtype.kind not in "biuf":
        return np.array_equal(left, right)
    left, right = left.astype(np.float64), right.astype(np.float64)
    return bool(np.abs(left - right).max() <= _ROUNDING * np.abs(left).max())


def _refined(classes: Ints, one: Ints, other: Ints) -> Ints:
    """``classes`` holds codes, (fit, row), that are equal for rows which nothing yet tells apart.

    Two columns count as one if they split every class alike, so a column may have been renamed.
    """
    size = classes.shape[1]
    finer = np.unique(classes * size + [one, other], return_inverse=True)[1].reshape(2, size)
    return finer if np.array_equal(np.bincount(finer[0]), np.bincount(finer[1])) else classes


def _refined_by_regressors(classes: Ints, full: Sample, restricted: Sample) -> Ints:
    """Split by the restricted model's columns, where they are combinations of the full one's."""
    columns = np.column_stack([full.columns, full.offset])
    for target in (*restricted.columns.T, restricted.offset):
        ranks = _ranks(target)
        if len(np.unique(classes[1] * len(ranks) + ranks)) == classes.max() + 1:
            continue  # it is constant within the classes
        combination = find_combination(columns, target, classes)
        if combination is None:
            break
        own = np.empty_like(ranks)
        own[np.lexsort((combination, classes[0]))] = ranks[np.lexsort((ranks, classes[1]))]
        classes = _refined(classes, own, ranks)
    return classes


def _pairs_of_columns(full: Sample, restricted: Sample) -> Iterator[tuple[Ints, Ints]]:
    """As ranks. Those of one name come first."""
    one, other = _named(full), _named(restricted)
    yield from ((one[name], other[name]) for name in one if name in other)
    only_full = [ranks for name, ranks in one.items() if name not in other]
    only_restricted = [ranks for name, ranks in other.items() if name not in one]
    for left, right in product(only_full + _unnamed(full), only_restricted + _unnamed(restricted)):
        if np.array_equal(np.bincount(left), np.bincount(right)):
            yield left, right


def _named(sample: Sample) -> dict[str, Ints]:
    columns = _contents(sample) | _groupings(sample)
    return {name: _ranks(values) for name, values in columns.items()}


def _unnamed(sample: Sample) -> list[Ints]:
    steps = () if sample.panel.steps is None else sample.panel.steps.T
    return [_ranks(column) for column in (sample.offset, *sample.columns.T, *steps)]


def _index_ranks(sample: Sample) -> Ints:
    return _ranks(sample.fit.index.to_numpy()[sample.panel.rows])


def _ranks(values: Values) -> Ints:
    """A factor is ranked by its labels, since the order of its levels is the user's choice."""
    plain = np.asarray(values)
    if plain.dtype.kind in "biuf":
        return np.unique(plain, return_inverse=True)[1]
    return labels(plain, "")

"""Which row of one fit is which row of another, whatever their order and their tables' index."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..data.columns import Values, labels
from ..errors import InputError
from .fits import Sample

_ROUNDING = 1e-9


def match_rows(full: Sample, restricted: Sample) -> Ints:
    """For each row of ``full``, the same observation's place in ``restricted``."""
    sizes = [len(sample.panel.rows) for sample in (full, restricted)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The fits use different rows, {sizes[0]:,} and {sizes[1]:,}, so their likelihoods do "
            "not compare."
        )
    match = _pair_up(full.panel.rows, restricted.panel.rows)
    if _difference(full, restricted, match) is None:
        return match
    match = _pair_up(*_classes(full, restricted))
    if (difference := _difference(full, restricted, match)) is not None:
        raise InputError(
            f"The fits use different rows: they differ in {difference}, so their likelihoods do "
            "not compare."
        )
    return match


def same_partition(one: Ints, other: Ints) -> bool:
    """Whether two sets of codes put the same rows together."""
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _pair_up(one: Ints, other: Ints) -> Ints:
    match = np.empty(len(one), dtype=np.int64)
    match[one.argsort(kind="stable")] = other.argsort(kind="stable")
    return match


def _difference(full: Sample, restricted: Sample, match: Ints) -> str | None:
    """The first thing that both fits hold, and hold differently. Groups may be relabelled."""
    one, other = _contents(full), _contents(restricted)
    for name in one:
        if name in other and not _same_values(one[name], other[name][match]):
            return name
    groups, other_groups = _groupings(full), _groupings(restricted)
    for name in groups:
        if name in other_groups and not same_partition(groups[name], other_groups[name][match]):
            return name
    return None


def _contents(sample: Sample) -> dict[str, Values]:
    panel = sample.panel
    return {
        "their outcomes": panel.outcome,
        "their trials": np.ones(len(panel.rows)) if panel.trials is None else panel.trials,
        "their weights": panel.frequencies(),
        **{f"the values of '{name}'": values for name, values in sample.variables.items()},
    }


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


def _classes(full: Sample, restricted: Sample) -> Ints:
    """Codes, (fit, row), that are equal for rows which no column of both fits tells apart.

    Two columns count as one if they split every class alike, so a column may have been renamed.
    """
    size = len(full.panel.rows)
    classes = np.zeros((2, size), dtype=np.int64)
    for one, other in _pairs_of_columns(full, restricted):
        finer = np.unique(classes * size + [one, other], return_inverse=True)[1].reshape(2, size)
        if np.array_equal(np.bincount(finer[0]), np.bincount(finer[1])):
            classes = finer
        if classes.max() == size - 1:
            break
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
    yield _index_ranks(full), _index_ranks(restricted)  # the last resort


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

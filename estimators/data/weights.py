"""Frequency weights and sampling weights, and the signs that one kind was taken for the other."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from .panel import Panel, Request

_LARGE, _SMALL = 10, 2  # as counts
_TELLING_ROWS = 10  # fewer may show a pattern by chance
_ADVICE = (
    "For sampling weights give weight_type='sampling'; weight_type='frequency' confirms that they "
    "are counts."
)


def as_sampling_weights(panel: Panel) -> Panel:
    """With weights that average one over the rows in use, so that their scale is gone."""
    assert panel.weights is not None
    largest = panel.weights.max()  # taken out first, so that equal weights become exactly one
    mean = (panel.weights / largest).mean()

    def rescaled(part: Panel) -> Panel:
        return replace(part, weights=part.frequencies() / largest / mean, sampling=True)

    return replace(rescaled(panel), static=panel.static and rescaled(panel.static))


def describe_weights(request: Request, weights: Floats) -> str:
    if request.weight_type == "sampling":
        return f"Weights: '{request.weights}', as sampling weights, rescaled to a mean of 1."
    return f"Weights: '{request.weights}', as frequencies that add up to {weights.sum():,.10g}."


def doubt_frequencies(request: Request, panel: Panel) -> tuple[str, ...]:
    """A warning if weights that count as frequencies look like sampling weights."""
    weights = panel.weights
    if weights is None or panel.sampling:
        return ()
    subject = f"The weights '{request.weights}'"
    if not np.allclose(weights, np.round(weights), rtol=1e-9, atol=0):
        return (
            f"{subject} are not whole numbers, yet count as frequencies, so the results depend on "
            "their scale. For sampling weights give weight_type='sampling'.",
        )
    if request.weight_type == "frequency":
        return ()
    if _belong_to_groups(panel, weights):
        return (
            f"{subject} are constant within groups, yet as frequencies they repeat the rows within "
            f"a group, and not the group. {_ADVICE}",
        )
    if _are_too_large(request, panel, weights):
        return (
            f"{subject} count as frequencies, which makes {weights.sum():,.0f} observations of "
            f"{len(weights):,} rows, yet the rows do not look like a table of counts. {_ADVICE}",
        )
    return ()


def doubt_scale(panel: Panel, what: str) -> tuple[str, ...]:
    """A cluster frees robust errors of the weights' scale, but not what counts the units."""
    weights = panel.weights
    if weights is None or panel.cluster is None or (weights == 1).all():
        return ()
    hold_several_units = len(np.unique(panel.cluster)) < len(panel.runs().first)
    if weights.min() == 1 and hold_several_units:
        return ()
    units = weights[panel.runs().first].sum()
    return (
        f"{what} takes the weights for frequencies, and so for {units:,.10g} units, even with a "
        f"'cluster'. {_ADVICE}",
    )


def _belong_to_groups(panel: Panel, weights: Floats) -> bool:
    """Whether a mixed model has one weight for each level of some random term."""
    if panel.groups is None or (weights == 1).all():
        return False
    if panel.cluster is None and (weights == weights[0]).all():
        return False  # nothing suggests more than a data set that is repeated
    for group in panel.groups.T:
        _, first, level = np.unique(group, return_index=True, return_inverse=True)
        if len(level) - len(first) >= _TELLING_ROWS and (weights == weights[first][level]).all():
            return True
    return False


def _are_too_large(request: Request, panel: Panel, weights: Floats) -> bool:
    """Large counts come from a table, which lists the outcomes for each value of the regressors.

    A table may lack cells, but then it has small counts as well.
    """
    binary = request.outcome_kind == "binary" and panel.trials is None
    parts = [weights[panel.outcome == y] for y in (0, 1)] if binary else [weights]
    if any(len(part) and np.median(part) < _LARGE for part in parts):
        return False
    pattern = _number_rows(panel.regressors)
    if binary:
        strays = np.abs(np.bincount(pattern, 2 * panel.outcome - 1)).sum()
    else:
        strays = _count_strays(pattern, panel.outcome)
    return bool(strays >= _TELLING_ROWS * (1 + np.count_nonzero(weights <= _SMALL)))


def _count_strays(pattern: Ints, outcome: Floats) -> int:
    """The rows that a table of outcomes by patterns would not have.

    A table that is also classified by variables outside the model repeats its cells evenly.
    """
    cell = _number_rows(np.column_stack([pattern, outcome]))
    _, first, repeats = np.unique(cell, return_index=True, return_counts=True)
    fewest = np.full(pattern.max() + 1, len(pattern))
    np.minimum.at(fewest, pattern[first], repeats)
    fewest[np.bincount(pattern[first]) == 1] = 0
    strays = repeats - fewest[pattern[first]]
    if pattern.any():  # the outcomes of a table recur from one pattern to the next
        value = _number_rows(outcome[first, None])
        lone = np.bincount(value)[value] == 1
        strays[lone] = repeats[lone]
    return int(strays.sum())


def _number_rows(matrix: Floats) -> Ints:
    """Codes that are equal for equal rows."""
    codes = np.zeros(len(matrix), dtype=np.int64)
    for column in matrix.T:
        values, own = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1]
        if codes.max() + 1 == len(codes):
            break
    return codes

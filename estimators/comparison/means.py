"""Whether one fit's linear predictors are all among another's."""

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import InputError, listing
from ..fixed.effects import find_effects
from .fits import Sample
from .observations import same_partition

_TOLERANCE = 1e-6  # of a column's spread, which forgives one that was stored in single precision
_ROUNDING = 1e-9  # of its size, which is all that a constant has


def check_means(full: Sample, restricted: Sample, match: Ints) -> None:
    """Raise ``InputError`` unless the full model's columns and effects span the other's."""
    _check_strata(full, restricted, match)
    names = [f"'{name}'" for name in restricted.fit.estimate.coefficient_names]
    wanted = [restricted.columns[match], restricted.offset[match] - full.offset]
    rng = np.random.default_rng(0)
    for name, codes in _absorbed(restricted).items():
        # A span that holds a random function of the groups holds every function of them.
        wanted.append(rng.standard_normal(codes.max() + 1)[codes[match]])
        names.append(name)
    names.insert(len(restricted.pairs), "that offset")
    columns = np.column_stack(wanted)
    pairs = np.append(restricted.pairs, np.zeros(len(names) - len(restricted.pairs)))

    basis = np.linalg.qr(np.vstack([_without_effects(full, full.columns), full.pairs]))[0]
    left = np.vstack([_without_effects(full, columns), pairs])
    left -= basis @ (basis.T @ left)
    allowed = _TOLERANCE * columns.std(axis=0) + _ROUNDING * np.abs(columns).max(axis=0)
    allowed += _ROUNDING * (np.abs(full.offset).max() + pairs)
    outside = np.sqrt((left**2).mean(axis=0)) > allowed
    if outside.any():
        strays = listing(name for name, stray in zip(names, outside, strict=True) if stray)
        raise InputError(f"The models are not nested: only the restricted one has {strays}.")


def count_effects(sample: Sample) -> int:
    """The intercepts that a fit has beside its coefficients."""
    periods = find_effects(sample.panel, True).free if sample.fit.structure.time_effects else ()
    return count_strata(sample) + len(periods)


def count_strata(sample: Sample) -> int:
    return 0 if sample.strata is None else len(np.unique(sample.strata))


def count_copies(sample: Sample) -> int:
    """The further units, each with an intercept, that frequency weights stand for."""
    if sample.strata is None or not sample.fit.structure.unit_effects:
        return 0
    first = np.unique(sample.strata, return_index=True)[1]
    return max(round(sample.panel.frequencies()[first].sum()) - len(first), 0)


def _absorbed(sample: Sample) -> dict[str, Ints]:
    absorbed = {} if sample.strata is None else {"those unit effects": sample.strata}
    if sample.fit.structure.time_effects:
        assert sample.panel.time is not None
        absorbed["time effects"] = sample.panel.time
    return absorbed


def _without_effects(sample: Sample, matrix: Floats) -> Floats:
    if sample.fit.structure.time_effects:
        effects = find_effects(sample.panel, True)
        return effects.residuals(np.ones(len(matrix)), np.ascontiguousarray(matrix))
    if sample.strata is None or matrix.size == 0:
        return matrix
    return np.asarray(matrix - pd.DataFrame(matrix).groupby(sample.strata).transform("mean"))


def _check_strata(full: Sample, restricted: Sample, match: Ints) -> None:
    """Intercepts that are conditioned or integrated away must be the same ones in both."""
    walks = [any(term.kind == "rw" for term in one.panel.terms) for one in (full, restricted)]
    if not (full.fit.conditional or any(walks)):
        return
    same = (
        full.strata is not None
        and restricted.strata is not None
        and same_partition(full.strata, restricted.strata[match])
    )
    if any(walks) and not (all(walks) and same):
        raise InputError(
            "A random walk's diffuse start makes its likelihood incomparable with others."
        )
    if not same:
        raise InputError(
            "The fits condition on the totals of different units or spells, so their likelihoods "
            "do not compare."
        )
    assert full.strata is not None
    if restricted.pairs.any() and (np.diff(match)[np.diff(full.strata) == 0] != 1).any():
        raise InputError("The models are not nested: their periods are not in the same order.")

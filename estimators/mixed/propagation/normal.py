"""The normal distribution of the effects that the prior and the sites make.

With f a cell's linear predictor, its site is exp(shift f - precision f^2 / 2). In a star (see
``stars``), whose centre s is a combination of the effects, it also has the factor
exp(centre_shift s - centre_precision s^2 / 2 - coupling f s). Sites are in the whole predictor, so
they stay nearly right when the parameters move.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...arrays import Floats
from ...numerics.jit import inlined, routine
from ...numerics.memory import unsigned
from ...numerics.sparse import factorize, pull_back, solve_lower, solve_upper
from ..adjoint import Adjoint
from ..layout import Sparsity
from ..mode import Integrand
from .cells import Cells

PRECISION, SHIFT, COUPLING, CENTRE_PRECISION, CENTRE_SHIFT = range(5)
"""The rows of a table of sites. Without stars, it has the first two."""
MEAN, VARIANCE, CENTRE_MEAN, CENTRE_VARIANCE, COVARIANCE = range(5)
"""The rows of a table of the moments of each cell's f and s."""
NO_CENTRES = np.empty((0, 0))


class Normal(NamedTuple):
    mean: Floats  # (effect,)
    factor: Floats  # of the precision matrix
    inverse: Floats  # the covariances in the factor's pattern, with the variances halved
    moments: Floats  # (moment, cell)


def combine_sites(cells: Cells, f: Integrand, sites: Floats, centres: Floats) -> Normal:
    """With NaN if the sites leave no proper distribution."""
    sparsity = cells.sparsity
    pattern, size = sparsity.pattern, len(sparsity.previous)
    entries = len(pattern.row)
    normal = Normal(np.zeros(size), np.zeros(entries), np.zeros(entries), np.empty_like(sites))
    _assemble(sparsity, f, sites, centres, normal)
    first = 0
    for dense, last in (*cells.dense, (size, size)):
        factorize(pattern, normal.factor, first, dense)
        if dense < last:
            _invert_dense(
                normal, slice(pattern.pointer[dense], pattern.pointer[last]), last - dense
            )
        diagonal = pattern.pointer[first:dense]
        normal.inverse[diagonal] = 1 / normal.factor[diagonal]
        # The derivative of log |L| in the matrix is its inverse, with the diagonal halved.
        pull_back(pattern, normal.factor, normal.inverse, first, dense)
        first = last
    _take_moments(sparsity, f, centres, normal)
    return normal


def _invert_dense(normal: Normal, entries: slice, size: int) -> None:
    """A full range of the pattern is a lower triangle in LAPACK's packed form."""
    matrix = lapack.dtpttr(size, normal.factor[entries], uplo="L")[0]
    factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    if failed:
        normal.factor[entries] = np.nan
        return
    normal.factor[entries] = lapack.dtrttp(factor, uplo="L")[0]
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse[np.diag_indices(size)] /= 2
    normal.inverse[entries] = lapack.dtrttp(inverse, uplo="L")[0]


@routine
def _assemble(
    sparsity: Sparsity, f: Integrand, sites: Floats, centres: Floats, normal: Normal
) -> None:
    """The precision matrix in the place of the factor, and its product with the mean."""
    pointer, matrix = sparsity.pattern.pointer, normal.factor
    for j in range(len(normal.mean)):
        matrix[pointer[j]] += f.precision[j]
        if sparsity.previous[j] >= 0:
            matrix[pointer[sparsity.previous[j]]] += f.precision[j] * f.decay[j] * f.decay[j]
            matrix[sparsity.link[j]] -= f.precision[j] * f.decay[j]
    for cell in range(len(f.predictor)):
        precision = sites[PRECISION, cell]
        pull = sites[SHIFT, cell] - precision * f.predictor[cell]
        pair = 0
        for a in range(sparsity.slots.shape[1]):
            loading = f.loading[cell, a]
            linear = pull * loading
            with_predictor = precision * loading
            with_centre = 0.0
            if len(centres):
                centre, coupling = centres[cell, a], sites[COUPLING, cell]
                linear += (sites[CENTRE_SHIFT, cell] - coupling * f.predictor[cell]) * centre
                with_predictor += coupling * centre
                with_centre = coupling * loading + sites[CENTRE_PRECISION, cell] * centre
            normal.mean[unsigned(sparsity.slots[cell, a])] += linear
            for b in range(a + 1):
                entry = with_predictor * f.loading[cell, b]
                if len(centres):
                    entry += with_centre * centres[cell, b]
                matrix[unsigned(sparsity.place[cell, pair + b])] += entry
            pair += a + 1


@inlined
def _covariance(sparsity: Sparsity, normal: Normal, cell: int, a: int, weights: Floats) -> float:
    """Of the effect in slot ``a`` with the combination of the cell's effects in ``weights``."""
    total = 0.0
    for b in range(sparsity.slots.shape[1]):
        high, low = max(a, b), min(a, b)
        entry = normal.inverse[unsigned(sparsity.place[cell, high * (high + 1) // 2 + low])]
        total += (2.0 * entry if a == b else entry) * weights[cell, b]
    return total


@routine
def _take_moments(sparsity: Sparsity, f: Integrand, centres: Floats, normal: Normal) -> None:
    moments = normal.moments
    solve_lower(sparsity.pattern, normal.factor, normal.mean, 0, len(normal.mean))
    solve_upper(sparsity.pattern, normal.factor, normal.mean, 0, len(normal.mean))
    for cell in range(len(f.predictor)):
        for moment in range(len(moments)):
            moments[moment, cell] = 0.0
        moments[MEAN, cell] = f.predictor[cell]
        for a in range(sparsity.slots.shape[1]):
            effect = normal.mean[unsigned(sparsity.slots[cell, a])]
            with_predictor = _covariance(sparsity, normal, cell, a, f.loading)
            moments[MEAN, cell] += f.loading[cell, a] * effect
            moments[VARIANCE, cell] += f.loading[cell, a] * with_predictor
            if len(centres):
                with_centre = _covariance(sparsity, normal, cell, a, centres)
                moments[CENTRE_MEAN, cell] += centres[cell, a] * effect
                moments[CENTRE_VARIANCE, cell] += centres[cell, a] * with_centre
                moments[COVARIANCE, cell] += centres[cell, a] * with_predictor


def innovations(sparsity: Sparsity, f: Integrand, effects: Floats) -> Floats:
    """What each effect adds to the decayed state before it."""
    before = np.where(sparsity.previous < 0, 0.0, effects[sparsity.previous])
    return np.asarray(effects - f.decay * before)


def expected_score(
    sparsity: Sparsity, f: Integrand, sites: Floats, centres: Floats, normal: Normal
) -> tuple[Adjoint, Floats]:
    """The derivatives in f and ``centres`` of the log-integral of the prior times the sites.

    At a fixed point they are those of the approximate log-likelihood, which is stationary in the
    sites.
    """
    size, unused = len(normal.mean), np.empty(0)
    adjoint = Adjoint(
        np.empty_like(f.predictor),
        np.empty_like(f.loading),
        np.zeros(size),
        np.zeros(size),
        unused,
        unused,
    )
    in_centres = np.empty_like(centres)
    _expect(sparsity, f, sites, centres, normal, adjoint, in_centres)
    return adjoint, in_centres


@routine
def _expect(
    sparsity: Sparsity,
    f: Integrand,
    sites: Floats,
    centres: Floats,
    normal: Normal,
    adjoint: Adjoint,
    in_centres: Floats,
) -> None:
    mean, inverse, pointer = normal.mean, normal.inverse, sparsity.pattern.pointer
    for cell in range(len(f.predictor)):
        precision, predictor = sites[PRECISION, cell], normal.moments[MEAN, cell]
        slope = sites[SHIFT, cell] - precision * predictor
        coupling = centre_precision = centre_slope = 0.0
        if len(centres):
            coupling, centre = sites[COUPLING, cell], normal.moments[CENTRE_MEAN, cell]
            centre_precision = sites[CENTRE_PRECISION, cell]
            centre_slope = sites[CENTRE_SHIFT, cell] - centre_precision * centre
            centre_slope -= coupling * predictor
            slope -= coupling * centre
        adjoint.predictor[cell] = slope
        for a in range(sparsity.slots.shape[1]):
            effect = mean[unsigned(sparsity.slots[cell, a])]
            with_predictor = _covariance(sparsity, normal, cell, a, f.loading)
            adjoint.loading[cell, a] = slope * effect - precision * with_predictor
            if len(centres):
                with_centre = _covariance(sparsity, normal, cell, a, centres)
                adjoint.loading[cell, a] -= coupling * with_centre
                spread = centre_precision * with_centre + coupling * with_predictor
                in_centres[cell, a] = centre_slope * effect - spread
    for j in range(len(mean)):
        before, decay = sparsity.previous[j], f.decay[j]
        square = 2.0 * inverse[pointer[j]] + mean[j] * mean[j]
        if before >= 0:
            square_before = 2.0 * inverse[pointer[before]] + mean[before] * mean[before]
            product = inverse[sparsity.link[j]] + mean[j] * mean[before]
            square += decay * (decay * square_before - 2.0 * product)
            adjoint.decay[j] = f.precision[j] * (product - decay * square_before)
        adjoint.precision[j] = -0.5 * square

"""How far a fit lies from the exact maximum, judged by the exact score at the fit."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..roles import Role
from .marginal import Marginal
from .search import Peak

_NEAR_ZERO = 0.3  # a standard deviation of the linear predictor


class Departure(NamedTuple):
    """``size`` and ``noise`` are for each reported parameter, in its standard errors."""

    score: Floats
    score_covariance: Floats  # over seeds
    move: Floats  # Newton's step to the exact maximum, in the working parameters
    covariance: Floats  # of that step
    size: Floats
    noise: Floats

    def exceeds(self, size: float, errors: float) -> bool:
        """Whether some estimate is off by ``size``, and by that many simulation errors."""
        return bool(((self.size > size) & (self.size > errors * self.noise)).any())


def measure_departure(
    marginal: Marginal, peak: Peak, score: Floats, score_covariance: Floats | None = None
) -> Departure:
    """A simulated score comes with its covariance matrix over seeds."""
    inverse = peak.inverse_information
    if score_covariance is None:
        score_covariance = np.zeros_like(inverse)
    else:
        telling = ~_near_zero(marginal, peak)
        score = score * telling
        score_covariance = score_covariance * np.outer(telling, telling)
    move = inverse @ score
    covariance = inverse @ score_covariance @ inverse
    jacobian = _watched_slopes(marginal, peak.point)
    se = _standard_deviations(jacobian, inverse)
    se[se < 1e-8 * np.abs(jacobian).max(axis=1, initial=0.0) + 1e-300] = np.inf
    noise = _standard_deviations(jacobian, covariance) / se
    size = np.abs(jacobian @ move) / se
    return Departure(score, score_covariance, move, covariance, size, noise)


def _watched_slopes(marginal: Marginal, point: Floats) -> Floats:
    """Those of the reported parameters. At phi = 1 the states' spread stands for their steps'."""
    jacobian = np.nan_to_num(marginal.report_slopes(point))
    variances, first = marginal.variances, marginal.spread.start
    phi = variances.persistence
    if phi is not None and variances.at_unit_root(point[first + phi]):
        roles = [parameter.role for parameter in marginal.ancillary]
        row = first + roles.index(Role.PERSISTENCE) - 1
        jacobian[row] = np.eye(len(point))[first + variances.autoregression]
    return jacobian


def _standard_deviations(jacobian: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.sqrt(np.abs(((jacobian @ covariance) * jacobian).sum(axis=1))))


def _near_zero(marginal: Marginal, peak: Peak) -> Bools:
    """Marks the standard deviations that are small, also beside their standard errors.

    Their exact score and their information vanish at zero, but the noise of a simulated score does
    not. The approximations are at their best there, so nothing is lost by leaving them out.
    """
    variances, first = marginal.variances, marginal.spread.start
    diagonal = first + variances.diagonal
    se = np.sqrt(np.abs(peak.inverse_information.diagonal()[diagonal]))
    small = np.zeros(len(peak.point), np.bool_)
    small[diagonal] = np.abs(peak.point[diagonal]) <= np.minimum(_NEAR_ZERO, 2 * se)
    if variances.persistence is not None:
        small[first + variances.persistence] = small[first + variances.autoregression]
    return small

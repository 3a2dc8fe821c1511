"""The E-steps. Each gives the expected score of the complete data, as far as it approximates it.

For the covariance matrix S of the effects u, that is told through ``excess``, for which the mean of
E[u u' | y] over the regions is S + S excess S. Unlike that mean, it stays informative as S nears a
singular matrix.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..mixed.two_level import Groups
from .cells import Portfolio
from .gibbs import sample_latent
from .sites import Posterior, Sites, approximate, condition

PRECISE = 1e-9
_SWEEPS = 2000


class Expected(NamedTuple):
    score: Floats  # of the coefficients
    information: Floats  # minus its derivative, with the effects integrated out
    excess: Floats
    precision: Floats  # the mean of Z' Var(y*)^-1 Z, roughly: the scale of `excess`


class Propagation:
    """Expectation propagation."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, self.cells = portfolio, portfolio.cells
        self.groups = portfolio.groups
        self.sites = Sites.flat(len(self.cells.outcome))
        self.instruments = portfolio.groups.regressors

    def posterior(self, coefficients: Floats, covariance: Floats, tolerance: float) -> Posterior:
        predictor = self.portfolio.predictor(coefficients)
        return approximate(self.cells, predictor, covariance, self.sites, tolerance)

    def __call__(self, coefficients: Floats, covariance: Floats, tolerance: float) -> Expected:
        return self.from_sites(self.posterior(coefficients, covariance, tolerance))

    def from_sites(self, found: Posterior) -> Expected:
        cells, groups, regressors = self.cells, self.groups, self.groups.regressors
        weighted = regressors * found.precision[:, None]
        absorbed = cells.project(found.covariance @ cells.crossed(cells.sum(weighted)))
        own = self.instruments is regressors
        by_cell = cells.sum(weighted if own else self.instruments * found.precision[:, None])
        instruments = groups.weigh_rows(self.instruments)
        information = instruments.T @ weighted - self.portfolio.weigh_cells(by_cell).T @ absorbed
        gram = cells.gram(cells.sum(found.precision))
        precision = groups.mean(gram - gram @ found.covariance @ gram)
        pull = cells.crossed(cells.sum(found.slope)[:, None])[:, :, 0]
        excess = groups.weigh(pull).T @ pull / groups.total_weight - precision
        return Expected(found.slope @ instruments, information, excess, precision)


class MeanField(Propagation):
    """(3.9) and (3.10), with the latent values taken as independent given the outcomes (3.11)."""

    def __init__(self, portfolio: Portfolio) -> None:
        super().__init__(portfolio)
        self._from_other_cells = np.zeros(len(self.cells.loadings))  # a warm start

    def __call__(self, coefficients: Floats, covariance: Floats, tolerance: float) -> Expected:
        cells, predictor = self.cells, self.portfolio.predictor(coefficients)
        gram = cells.gram(cells.sizes)
        given_latent = condition(covariance, gram)
        leverage = (cells.project(given_latent) * cells.loadings).sum(axis=1)
        cavity = np.maximum(leverage / (1 - leverage), 0.0)
        found = approximate(cells, predictor, covariance, self.sites, tolerance, cavity)
        # The truncated normal's mean and variance, from its log-probability's derivatives.
        spread = 1 + found.cavity_variance
        residual = found.cavity_mean + spread * found.slope - predictor
        variance = spread * (1 - found.slope * (found.cavity_mean + spread * found.slope))
        whole = self._whole_variance(cells.sum(variance), given_latent, leverage, tolerance)
        moments = (cells.sum(residual), whole)
        return self.replace_excess(self.from_sites(found), covariance, gram, given_latent, *moments)

    def _whole_variance(
        self, truncated: Floats, given_latent: Floats, leverage: Floats, tolerance: float
    ) -> Floats:
        """The fixed point of (3.15), as each cell's sum of its latent values' variances.

        A row's is its ``truncated`` normal's, plus that of its mean given the other rows. That
        mean weights row j by z' given_latent z_j / (1 - leverage). Each sweep solves for a cell's
        own rows exactly, which leaves only the weak pull between cells to iterate on.
        """
        cells = self.cells
        gain = 1 / (1 - leverage) ** 2
        left_by_own_cell = 1 - (cells.sizes - 1) * gain * leverage**2
        variance = (truncated + self._from_other_cells) / left_by_own_cell
        for _ in range(_SWEEPS):
            passed_on = given_latent @ cells.gram(variance) @ given_latent
            from_all = (cells.project(passed_on) * cells.loadings).sum(axis=1)
            from_others = cells.sizes * gain * (from_all - leverage**2 * variance)
            before = variance
            variance = (truncated + from_others) / left_by_own_cell
            if (np.abs(variance - before) <= tolerance * cells.sizes).all():
                self._from_other_cells = from_others
                return np.asarray(variance)
        raise FloatingPointError("The latent values' variances did not settle.")

    def replace_excess(
        self,
        expected: Expected,
        covariance: Floats,
        gram: Floats,
        given_latent: Floats,
        residual: Floats,
        variance: Floats,
    ) -> Expected:
        """From the sums of the latent residuals' means and variances in each cell."""
        total = self.cells.crossed(residual[:, None])
        products = total @ total.mT + self.cells.gram(variance)
        return expected._replace(excess=_excess(self.groups, gram, given_latent, products))


class GroupMeans(MeanField):
    """(3.16) and (3.17): a cell's mean latent residual stands in for its effect.

    Then (3.7) uses only differences within cells. What does not vary there, as the intercept does
    not, keeps the mean field's equation.
    """

    def __init__(self, portfolio: Portfolio) -> None:
        super().__init__(portfolio)
        cells, regressors = self.cells, portfolio.groups.regressors
        loadings = cells.loadings
        self._scale = loadings.max(axis=0)
        one_hot = (loadings == self._scale).sum(axis=1) == 1
        if not (one_hot.all() and np.count_nonzero(loadings) == len(loadings)):
            raise InputError(
                "moments='group-mean' needs each row to belong to one effect, as with "
                "(0 + C(sector)|region). Use moments='mean-field', or method 'ep'."
            )
        within = regressors - cells.spread(cells.sum(regressors) / cells.sizes[:, None])
        values, vectors = np.linalg.eigh(within.T @ within / len(within))
        constant = vectors[:, values < 1e-12]
        self.instruments = within + regressors @ constant @ constant.T

    def replace_excess(
        self,
        expected: Expected,
        covariance: Floats,
        gram: Floats,
        given_latent: Floats,
        residual: Floats,
        variance: Floats,
    ) -> Expected:
        """A sector that a region lacks is predicted from those that it has."""
        cells, identity = self.cells, np.eye(len(covariance))
        means = cells.crossed((residual / cells.sizes)[:, None]) / self._scale[:, None] ** 2
        products = means @ means.mT + cells.gram(variance / cells.sizes**2) / self._scale**4
        seen = gram.diagonal(axis1=1, axis2=2) > 0
        both = seen[:, :, None] & seen[:, None, :]
        inverse = np.linalg.inv(np.where(both, covariance, identity)) * both
        precision = self.groups.mean(inverse)
        excess = self.groups.mean(inverse @ products @ inverse) - precision
        return expected._replace(excess=excess, precision=precision)


def sampling_correction(
    propagation: Propagation,
    coefficients: Floats,
    covariance: Floats,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """What Gibbs sampling, started from expectation propagation, adds to its score and excess."""
    cells, predictor = propagation.cells, propagation.portfolio.predictor(coefficients)
    found = propagation.posterior(coefficients, covariance, PRECISE)
    start = found.cavity_mean + (1 + found.cavity_variance) * found.slope - predictor
    gram, expected = cells.gram(cells.sizes), propagation.from_sites(found)
    given_latent = condition(covariance, gram)
    slope, products, variances = sample_latent(
        cells, predictor, cells.project(given_latent), start, sweeps, rng
    )
    score = propagation.groups.weigh_rows(slope) @ propagation.instruments
    excess = _excess(propagation.groups, gram, given_latent, products + cells.gram(variances))
    return score - expected.score, excess - expected.excess


def _excess(groups: Groups, gram: Floats, given_latent: Floats, products: Floats) -> Floats:
    """(3.10), from the second moments of Z'(latent - predictor)."""
    shrink = np.eye(gram.shape[1]) - gram @ given_latent
    return groups.mean(shrink @ (products @ shrink.mT - gram))

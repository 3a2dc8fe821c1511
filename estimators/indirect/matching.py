"""Indirect inference: parameters whose samples look like the data to an auxiliary model."""

import numpy as np

from ..arrays import Floats
from ..covariance import Grouping, sandwich
from ..estimate import Covariance
from ..mixed.two_level import Groups
from ..mixed.working import working_model
from .auxiliary import Auxiliary, fit_auxiliary, group_scores
from .simulator import Simulator
from .space import Solved, Space

_FEWEST_FOR_A_VARIANCE = 50
_INSIDE = 0.01  # the least eigenvalue at which differences are taken
_DIFFERENCE = 1e-5
_NEWTON_STEPS, _CALIBRATIONS = 100, 5000


class Matching:
    """The auxiliary model stays at ``target``, its estimate from the data."""

    def __init__(
        self,
        auxiliary: Auxiliary,
        space: Space,
        groups: Groups,
        target: Floats,
        simulations: int,
        smooth: bool,
        seed: int,
    ) -> None:
        self._auxiliary, self._space, self._groups, self._target = auxiliary, space, groups, target
        self._simulations, self._smooth = simulations, smooth
        self._equations = auxiliary(space, groups, target)
        self._observed = self._scores(groups.outcome[:, None])[:, :, 0]
        rng = np.random.default_rng(seed)
        self._simulator = Simulator(space, groups, simulations, rng)
        self._for_variance = (
            self._simulator
            if simulations >= _FEWEST_FOR_A_VARIANCE
            else Simulator(space, groups, _FEWEST_FOR_A_VARIANCE, rng)
        )
        self._start = space.from_working(space.model.start)
        self._weighting = np.linalg.inv(self._variance(self._start, smooth=False))

    def match_scores(self) -> Solved:
        """(3.7), by Newton's method. Near the root the Jacobian is no longer renewed."""
        jacobian, renew = np.empty(0), True

        def newton_step(point: Floats) -> tuple[Floats, Floats]:
            nonlocal jacobian, renew
            if renew:
                jacobian = self._jacobian(point)
            gap = self._groups.total(self._observed - self._simulated(point, self._smooth))
            step, metric = np.linalg.solve(jacobian, gap), jacobian.T @ self._weighting @ jacobian
            feasible = self._space.nearest(point + step, metric) - point
            renew = bool(feasible @ metric @ feasible > 1)
            return feasible, metric

        return self._space.solve(newton_step, self._start, self._tolerance(1e-12), _NEWTON_STEPS)

    def calibrate(self) -> Solved:
        """(3.9): add whatever the auxiliary estimate from the simulations falls short by."""
        information, latest = self._equations.information, self._target
        metric = information @ self._weighting @ information

        def shortfall(point: Floats) -> tuple[Floats, Floats]:
            nonlocal latest
            outcomes = self._simulator.outcomes(point, self._smooth)
            found = fit_auxiliary(self._auxiliary, self._space, self._groups, outcomes, latest)
            latest = found.point
            return (self._target - latest) * (1.0 if found.converged else np.nan), metric

        return self._space.solve(shortfall, self._target, self._tolerance(1e-8), _CALIBRATIONS)

    def covariance(self, point: Floats, grouping: Grouping | None) -> Covariance:
        """(3.14), or with a ``grouping`` its GMM form, in which the data give the variance."""
        bread = np.asarray(np.linalg.inv(self._jacobian(point)), np.float64)
        if grouping is not None:
            gaps = self._observed - self._simulated(point, self._smooth)
            model = working_model(self._space.model, self._space.working(point))
            return sandwich(bread, gaps, grouping, model, "GMM")
        variance = self._variance(point, smooth=False)
        noise = self._variance(point, smooth=True) if self._smooth else variance
        matrix = bread @ (variance + noise / self._simulations) @ bread.T
        return Covariance(matrix, "model-based (variance of the simulated scores)")

    def _tolerance(self, if_smooth: float) -> float:
        """Zeros and ones give a step function, so a tenth of the simulation error must do."""
        return if_smooth if self._smooth else 0.01 * len(self._target) / self._simulations

    def _scores(self, outcomes: Floats) -> Floats:
        return group_scores(self._space, self._groups, self._equations, outcomes)

    def _simulated(self, point: Floats, smooth: bool) -> Floats:
        """Each group's mean score."""
        return np.asarray(self._scores(self._simulator.outcomes(point, smooth)).mean(axis=2))

    def _jacobian(self, point: Floats) -> Floats:
        """Always from the probabilities, since a step function has none."""
        inside = self._space.floored(point, _INSIDE)
        moved = inside + _DIFFERENCE * np.eye(len(point) + 1, len(point), k=-1)
        sums = np.array([self._groups.total(self._simulated(at, smooth=True)) for at in moved])
        return np.asarray((sums[1:] - sums[0]).T / _DIFFERENCE)

    def _variance(self, point: Floats, smooth: bool) -> Floats:
        """(3.15), group by group, which is far less noisy than from whole samples."""
        scores = self._scores(self._for_variance.outcomes(point, smooth))
        scores -= scores.mean(axis=2, keepdims=True)
        return np.asarray(np.tensordot(scores, scores, ((0, 2), (0, 2))) / (scores.shape[2] - 1))

"""The two control-function tests that the thesis compares its own with (sections 2.5 and 2.8)."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..covariance import group_runs, sandwich, stacked_sandwich
from ..data.panel import Panel
from ..data.spells import check_constant_within_units
from ..estimate import Estimate
from ..families import PROBIT
from ..numerics.likelihood import Solution, indicators_first, solve
from ..numerics.scaling import deviations
from ..pooled.fitting import normal_llf
from ..pooled.likelihoods import GeneralizedLinear, LeastSquares, RowLikelihood
from .methods import RHO
from .reporting import finish, require_control, t_tests

_NONLINEARITY = (
    "The test assumes that both probabilities are linear, and rejects too often if they are not."
)


def mean_names(selection: Panel) -> tuple[str, ...]:
    return tuple(f"mean({name})" for name in selection.names)


def fit_probit_test(panel: Panel, vcov: str) -> Estimate:
    """Mundlak's device: the unit means of the selection regressors stand in for the effects."""
    selection = panel.selection
    assert selection is not None and selection.time is not None
    runs = selection.runs()
    means = runs.spread(runs.sum(selection.regressors) / runs.length[:, None])
    times, period = np.unique(selection.time, return_inverse=True)
    dummies = period[:, None] == np.arange(1, len(times))
    labels = tuple(f"period {t + 1}" for t in range(1, len(times)))
    widened = selection.with_regressors(
        (*mean_names(selection), *labels), np.hstack([means, dummies])
    )
    first = _probit(widened.with_intercept(), len(selection.names))

    main = panel.with_regressors(mean_names(selection), means[panel.positions_in(selection)])
    estimate = _control_function(panel, first, main.with_intercept(), vcov)
    # Means that repeat a regressor, or the intercept, were never asked for by name.
    dropped = {name: why for name, why in estimate.dropped.items() if name in panel.names}
    return replace(estimate, dropped=dropped)


def fit_linear_test(panel: Panel, vcov: str) -> Estimate:
    """Both equations are linear, and deviations from unit means remove their effects."""
    assert panel.selection is not None
    estimate = _control_function(panel, _Within(panel.selection), panel, vcov)
    llf = normal_llf(-2 * estimate.llf, float(panel.frequencies().sum()))
    return replace(estimate, llf=llf, notes=(*estimate.notes, _NONLINEARITY))


def _control_function(panel: Panel, first: RowLikelihood, main: Panel, vcov: str) -> Estimate:
    """The control is the first step's generalised residual: its score in the linear predictor."""
    check_constant_within_units(first.panel)
    one = solve(first)
    _, residual, curvature = first.row_terms(first.regressors @ one.working)
    rows = panel.positions_in(first.panel)
    main = main.with_regressors((RHO,), residual[rows])
    second = _Within(main) if isinstance(first, _Within) else _probit(main, len(panel.names))
    two = solve(second)
    require_control(two)

    moved = -(curvature[:, None] * first.regressors[:, one.kept])[rows]
    if isinstance(second, _Within):
        moved = deviations(moved, *main.runs())
    widened = second.evaluate_with(two.working, moved * second.unscale[-1, -1])
    derivative = two.score_derivative(widened, len(main.names) - 1)
    own = (_by_unit(main, two), group_runs(main, main.runs()))
    carried = _by_unit(first.panel, one) @ one.inverse_information @ derivative.T
    steps = [own, (carried, group_runs(first.panel, first.panel.runs()))]

    bread, size = two.inverse_information, (len(main.outcome), len(main.runs().first))
    model = second.working_model(two)._replace(term=main.runs().spread(np.arange(size[1])))
    robust = sandwich(bread, *own, model)
    robust = replace(robust, description=f"{robust.description}, ignoring the first step")
    plain = Estimate.from_solution(two, robust, *size)
    two_step = Estimate.from_solution(two, stacked_sandwich(bread, steps, model), *size)
    return finish(plain if vcov == "robust" else two_step, panel, one, t_tests(plain, two_step))


def _by_unit(panel: Panel, solution: Solution) -> Floats:
    return panel.runs().sum(solution.scores())


def _probit(panel: Panel, own_columns: int) -> GeneralizedLinear:
    likelihood = GeneralizedLinear(panel, PROBIT)
    likelihood.own_columns = 1 + own_columns
    return likelihood


class _Within(LeastSquares):
    no_variation = "does not vary within any unit"

    def __init__(self, panel: Panel) -> None:
        centred = deviations(np.column_stack([panel.regressors, panel.outcome]), *panel.runs())
        super().__init__(replace(panel, regressors=centred[:, :-1], outcome=centred[:, -1]))
        self._original = panel.regressors

    def precedence(self) -> Ints:
        return indicators_first(self._original)

"""What every selection test reports."""

from collections.abc import Mapping
from dataclasses import replace

from ..data.panel import Panel
from ..errors import InputError
from ..estimate import Estimate, HypothesisTest
from ..numerics.likelihood import Solution
from .methods import RHO

_ONLY_UNDER_THE_NULL = (
    "These estimates are consistent only under rho = 0. The method tests that hypothesis; it does "
    "not correct for selection when the hypothesis fails."
)
_NO_EXCLUSION = (
    "Every regressor of the selection equation is also in the outcome's, so only the functional "
    "form identifies rho. Add a regressor that affects selection alone."
)


def require_control(solution: Solution) -> None:
    if RHO in solution.dropped:
        raise InputError(
            f"rho cannot be estimated: its control {solution.dropped[RHO]}. The selection equation "
            "needs a regressor that varies within units and is not in the outcome's."
        )


def t_tests(plain: Estimate, two_step: Estimate) -> dict[str, HypothesisTest]:
    return {
        "t-plain": HypothesisTest.wald("rho = 0, plain errors", plain.params[-1], plain.se[-1]),
        "t-two-step": HypothesisTest.wald(
            "rho = 0, two-step errors", plain.params[-1], two_step.se[-1]
        ),
    }


def finish(
    estimate: Estimate, panel: Panel, first: Solution, tests: Mapping[str, HypothesisTest]
) -> Estimate:
    """Add the tests and the caveats, and whatever went wrong in the selection equation."""
    if not first.maximum.status.converged:
        return estimate.failing(
            first.maximum.status, f"The selection equation failed. {first.explain()}"
        )
    assert panel.selection is not None
    own = panel.selection.names
    kept = [name for name in own if name not in first.dropped]
    cautions = [
        f"Dropped '{name}' from the selection equation: it {first.dropped[name]}."
        for name in own
        if name in first.dropped
    ]
    cautions += [_NO_EXCLUSION] * (set(kept) <= set(panel.names))
    return replace(
        estimate,
        tests=tests if estimate.status.converged else {},
        notes=(*estimate.notes, _ONLY_UNDER_THE_NULL),
        cautions=(*estimate.cautions, *cautions),
    )

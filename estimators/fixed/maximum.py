"""Fixed-effects maximum likelihood, and the report that all its corrections share."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..covariance import group_runs, model_based, sandwich
from ..data.panel import Panel
from ..errors import InputError
from ..estimate import Estimate
from ..families import FAMILY_CODES
from ..numerics.likelihood import Solution, invert, solve
from ..numerics.newton import Maximum
from .effects import describe_uninformative, informative_rows
from .profile import Profile

_BIAS_WARNING = (
    "Bias: with {periods:.3g} rows to a unit, these estimates carry an incidental-parameter bias "
    "of order 1/{periods:.3g}, which more units do not remove. Remedies: {remedies}."
)


@dataclass(frozen=True)
class MaximumLikelihood:
    """A fit whose ``profile`` has only the regressors that are identified."""

    profile: Profile
    solution: Solution
    dropped: dict[str, str]
    notes: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return self.solution.maximum.status.converged

    @property
    def slopes(self) -> Floats:
        """In working coefficients."""
        return self.solution.working[: self.profile.slopes]

    def at(self, slopes: Floats) -> Maximum:
        """The best effects for other slopes."""
        return self.profile.at_slopes(slopes, self.solution.working)

    def report(
        self, maximum: Maximum, robust: bool, equations: tuple[Floats, Floats] | None = None
    ) -> Estimate:
        """The slopes of ``maximum``, with errors from the information there.

        A method with its own ``equations`` gives their Jacobian's inverse and each unit's terms.
        """
        profile, size, evaluation = self.profile, self.profile.slopes, maximum.evaluation
        converged = maximum.status.converged
        bread = invert(evaluation.information)[:size, :size] if equations is None else equations[0]
        if robust and converged:
            scores = profile.contributions(evaluation.terms) if equations is None else equations[1]
            grouping = group_runs(profile.panel, profile.effects.runs)
            covariance = sandwich(bread, scores, grouping, profile.working_model(evaluation.terms))
        else:
            covariance = model_based(bread)
        covariance = covariance.transformed(np.diag(1 / profile.scale))
        return Estimate(
            names=profile.panel.names,
            params=maximum.coefficients[:size] / profile.scale,
            covariance=covariance if converged else covariance.void(),
            llf=float(evaluation.llf),
            status=maximum.status,
            message=maximum.explain(profile.names),
            iterations=maximum.iterations,
            nobs=len(profile.panel.outcome),
            units=len(profile.effects.runs.first),
            notes=self.notes,
            dropped=self.dropped,
            cautions=self.solution.cautions(),
        )

    def uncorrected(self, robust: bool) -> Estimate:
        return self.report(self.solution.maximum, robust)

    def corrected(self, slopes: Floats, robust: bool, *notes: str) -> Estimate:
        """Report other slopes than the maximum's."""
        estimate = self.report(self.at(slopes), robust)
        iterations = self.solution.maximum.iterations
        return replace(estimate, iterations=iterations, notes=(*estimate.notes, *notes))


def fewest_rows(panel: Panel, family: str) -> int:
    """With two rows to a unit, a lagged binary outcome's coefficient runs to minus infinity."""
    return 3 if panel.dynamic and family != "poisson" else 2


def require_rows(panel: Panel, rows: int, who: str) -> None:
    longest = int(panel.runs().length.max())
    if longest < rows:
        initial = " beyond the initial one" if panel.dynamic else ""
        raise InputError(
            f"{who} needs a unit with at least {rows} periods{initial}; the longest has {longest}."
        )


def maximize_profile(
    panel: Panel, family: str, two_way: bool = False, start: Floats | None = None
) -> MaximumLikelihood:
    """``start`` holds the user's slopes, for all of the panel's regressors."""
    require_rows(panel, fewest_rows(panel, family), "A fixed-effects likelihood")
    informative = panel.take(informative_rows(panel, family != "poisson", two_way))
    if len(informative.outcome) == 0:
        needed = "a count above zero" if family == "poisson" else "an outcome that changes"
        raise InputError(f"No unit is informative: it takes at least 2 periods and {needed}.")
    profile = Profile(informative, FAMILY_CODES[family], two_way)
    if start is not None:
        start = np.append(start * profile.scale, profile.start()[profile.slopes :])
    solution = solve(profile, start)
    dropped = solution.dropped
    if dropped:
        if set(dropped) >= set(panel.names):
            reasons = "; ".join(f"'{name}' {reason}" for name, reason in dropped.items())
            raise InputError(f"No coefficient can be estimated: {reasons}.")
        profile = Profile(informative.without(dropped), profile.family, two_way)
        solution = solve(profile)
    notes = describe_uninformative(panel, informative, two_way)
    return MaximumLikelihood(profile, solution, dropped, notes)


def fit_fixed_effects(panel: Panel, family: str, two_way: bool, robust: bool) -> Estimate:
    estimate = maximize_profile(panel, family, two_way).uncorrected(robust)
    if family == "poisson" and not panel.dynamic:  # the one case without such a bias
        return estimate
    remedies = ["fe-analytical", "spj"]
    if not two_way and family != "poisson":
        remedies += ["mml", "mpl"] + ["pcml" if panel.dynamic else "cml"] * (family == "logit")
    periods = estimate.nobs / (estimate.units or 1)
    note = _BIAS_WARNING.format(periods=periods, remedies=f"methods {', '.join(remedies)}")
    return replace(estimate, notes=(*estimate.notes, note))

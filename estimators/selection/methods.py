"""The selection tests. Each adds a control for the selection error, whose coefficient is rho."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal

from ..errors import InputError
from ..method import Method, option
from ..roles import distinct

if TYPE_CHECKING:
    from ..data.formula import Formula
    from ..data.panel import Panel, Request
    from ..estimate import Estimate

RHO = "rho"


@dataclass(frozen=True, kw_only=True)
class SelectionTest(Method):
    kind = "selection tests"
    needs: ClassVar[tuple[str, ...]] = ("unit", "selection")
    absorbs_intercept = True
    tests: ClassVar[tuple[str, ...]] = ("t-plain", "t-two-step")

    selection: str | None = option(None, "formula of the selection equation, such as 's ~ x + m'")
    vcov: Literal["two-step", "robust"] = option("two-step", "kind of standard errors")  # type: ignore[assignment]

    def check(self, formula: Formula) -> None:
        super().check(formula)
        selection = self._selection_formula()
        if formula.outcome in selection.columns or selection.dynamic_terms:
            raise InputError(
                f"The selection equation must be static, and not involve '{formula.outcome}'."
            )
        if not selection.terms:
            raise InputError("The selection equation needs at least one regressor.")
        if selection.has_lags and self.time is None:
            raise InputError("lag() needs the options 'unit' and 'time'.")
        if any(term.name == RHO for term in formula.terms):
            raise InputError(f"A regressor cannot be named '{RHO}' here. Rename the column.")
        if formula.dynamic_terms and not isinstance(self, Selection):
            raise InputError(f"Method '{self.name}' is for static models; 'selection' takes a lag.")

    def request(self, formula: Formula) -> Request:
        request, selection = super().request(formula), self._selection_formula()
        return replace(
            request,
            selection=selection,
            spaced=request.spaced or selection.has_lags,
            with_static=bool(formula.dynamic_terms),
        )

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        return (*panel.names, RHO)

    def _selection_formula(self) -> Formula:
        from ..data.formula import parse_formula

        assert self.selection is not None
        return parse_formula(self.selection)


@dataclass(frozen=True, kw_only=True)
class Selection(SelectionTest):
    """Sections 2.4 to 2.6 of Valentini's thesis."""

    name = "selection"
    tests = (*SelectionTest.tests, "lr")
    title = "fixed-effects logit test for an endogenous dummy or sample selection"

    family: Literal["logit"] = option("logit", "outcome model")
    vcov: Literal["two-step", "model", "robust"] = option("two-step", "kind of standard errors")  # type: ignore[assignment]

    def check(self, formula: Formula) -> None:
        super().check(formula)
        self.check_first_order(formula)

    def estimate(self, panel: Panel) -> Estimate:
        from .conditional import fit_conditional_test

        return fit_conditional_test(panel, self.vcov)


@dataclass(frozen=True, kw_only=True)
class SelectionCre(SelectionTest):
    name = "selection-cre"
    title = "the same test from pooled probits with unit means"
    needs = ("unit", "time", "selection")

    family: Literal["probit"] = option("probit", "outcome model")

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        from .comparators import mean_names

        assert panel.selection is not None
        return distinct(["Intercept", *panel.names, *mean_names(panel.selection), RHO])

    def estimate(self, panel: Panel) -> Estimate:
        from .comparators import fit_probit_test

        return fit_probit_test(panel, self.vcov)


@dataclass(frozen=True, kw_only=True)
class SelectionLpm(SelectionTest):
    name = "selection-lpm"
    title = "the same test from linear probability models with unit effects"

    def estimate(self, panel: Panel) -> Estimate:
        from .comparators import fit_linear_test

        return fit_linear_test(panel, self.vcov)

"""What a method is: a frozen record of its options that knows how to fit a panel.

This module and the methods' own stay light, and import their kernels only when asked to fit, so
that the command line can describe them at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

from .errors import InputError

if TYPE_CHECKING:
    from .data.formula import Formula
    from .data.panel import Panel, Request
    from .estimate import Estimate
    from .fixed.subpanels import Subpanels

AnyFamily = Literal["logit", "probit", "cloglog", "poisson", "gaussian", "volatility"]
WeightType = Literal["frequency", "sampling"]
_OUTCOME_KINDS: dict[Any, Any] = {"poisson": "count", "gaussian": "real", "volatility": "real"}
COLUMN_OPTIONS = ("unit", "time", "cluster", "offset", "weights", "trials")


def option(default: Any, meaning: str) -> Any:
    """Declare an option or a design's argument, with the words that help shows for it."""
    return field(default=default, metadata={"meaning": meaning})


class Structure(NamedTuple):
    """The model for the outcome's mean that a method's coefficients belong to."""

    family: str  # or "linear"
    unit_effects: bool = False
    time_effects: bool = False
    corrected: bool = False  # whether partial effects get a correction for estimated effects
    bandwidth: int | None = None  # of that correction, if the user chose one
    divide: Callable[[Panel], Subpanels] | None = None  # if a jackknife corrects them instead
    posterior: bool = False  # whether they are instead averaged over each effect's posterior


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """An estimator with its options set. A subclass's fields are exactly the options it takes."""

    name: ClassVar[str]
    title: ClassVar[str]
    kind: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()
    """Options that must be given."""
    absorbs_intercept: ClassVar[bool] = False
    uses_initial_rows: ClassVar[bool] = False
    """Whether the method reads ``Panel.static``."""
    takes_random_effects: ClassVar[bool] = False
    simulates: ClassVar[bool] = False
    """Whether it has a ``seed`` that a study should renew for each replication."""
    likelihood: ClassVar[str | None] = None
    """Methods that name the same one here can be compared by a likelihood-ratio test."""
    tests: ClassVar[tuple[str, ...]] = ()
    """The keys of ``Estimate.tests``, which a study must know before any fit."""

    unit: str | None = option(None, "column that identifies the unit")
    time: str | None = option(None, "column that gives the period within a unit")
    time_step: float | None = option(None, "length of one period; inferred if not given")
    date_order: Literal["dmy", "mdy", "ymd"] | None = option(
        None, "of day, month and year in times such as 01/02/2020"
    )
    weights: str | None = option(None, "column of weights")
    weight_type: WeightType | None = option(None, "what the weights are; frequencies by default")
    vcov: Literal["model", "robust"] | None = option(None, "kind of standard errors")
    cluster: str | None = option(None, "column whose groups the robust errors treat as independent")

    def check(self, formula: Formula) -> None:
        """Raise ``InputError`` if the options and the formula do not go together."""
        for name in self.needs:
            if getattr(self, name) is None:
                raise InputError(f"Method '{self.name}' needs the option '{name}'.")
        if formula.has_lags and not (self.unit and self.time):
            raise InputError("lag() needs the options 'unit' and 'time'.")
        if self.time and not self.unit:
            raise InputError("The option 'time' needs 'unit' as well.")
        if self.time_step is not None and not (self.time and 0 < self.time_step < 1e18):
            raise InputError("The option 'time_step' must be positive, and needs 'time'.")
        if self.date_order and not (self.time or any(term.time for term in formula.random)):
            raise InputError("The option 'date_order' needs 'time'.")
        if self.cluster and self.vcov == "model":
            raise InputError("The option 'cluster' asks for robust errors; remove vcov='model'.")
        if self.weight_type and not self.weights:
            raise InputError("The option 'weight_type' needs 'weights' as well.")
        if self.sampling and self.vcov == "model":
            raise InputError("Sampling weights need robust errors; remove vcov='model'.")
        if (
            getattr(self, "trials", None)
            and (family := getattr(self, "family", "")) in _OUTCOME_KINDS
        ):
            raise InputError(f"Family '{family}' takes no 'trials'. An exposure goes in 'offset'.")
        if formula.random and not self.takes_random_effects:
            raise InputError(
                f"Method '{self.name}' takes no random effect, such as {formula.random[0]}. "
                "Methods 'auto', 'agq', 'glis' and 'laplace' do."
            )
        if not (formula.terms or formula.random) and (
            self.absorbs_intercept or not formula.intercept
        ):
            raise InputError(f"Method '{self.name}' needs at least one regressor in the formula.")

    def check_first_order(self, formula: Formula) -> None:
        """For methods that model the chain of outcomes: the past enters through one term."""
        others = [term for term in formula.dynamic_terms if term is not formula.lagged_outcome]
        if others:
            raise InputError(
                f"Method '{self.name}' takes the earlier outcome only as the term "
                f"lag({formula.outcome}), so it cannot fit '{others[0].name}'."
            )

    def refuse_sampling_weights(self, option: str, reason: str) -> None:
        if self.sampling:
            raise InputError(
                f"Method '{self.name}' takes no sampling weights with {option}, since {reason}."
            )

    def doubting_scale(self, estimate: Estimate, panel: Panel, what: str) -> Estimate:
        """For a method in which ``what`` depends on the number of units."""
        from .data.weights import doubt_scale

        if self.weight_type is not None:
            return estimate
        return replace(estimate, cautions=(*estimate.cautions, *doubt_scale(panel, what)))

    def check_at_least(self, **least: float) -> None:
        """Options that are not set, or that the method lacks, pass."""
        for name, bound in least.items():
            if (value := getattr(self, name, None)) is not None and value < bound:
                raise InputError(f"The option '{name}' must be at least {bound}, not {value}.")

    def check_one_grouping(self, formula: Formula) -> None:
        """For methods that treat each group by itself."""
        first = formula.random[0]
        if strays := [t for t in formula.random if t.design is None or t.group != first.group]:
            raise InputError(
                f"Method '{self.name}' takes effects for one grouping only, so it cannot fit "
                f"{strays[0]}. Methods 'auto', 'agq', 'glis' and 'laplace' can."
            )

    def request(self, formula: Formula) -> Request:
        """What to prepare from a table."""
        from .data.panel import Request

        named: dict[str, Any] = {name: getattr(self, name, None) for name in COLUMN_OPTIONS}
        return Request(
            formula,
            outcome_kind=_OUTCOME_KINDS.get(getattr(self, "family", None), "binary"),
            absorbs_intercept=self.absorbs_intercept,
            with_static=self.uses_initial_rows,
            spaced=formula.has_lags,
            time_step=self.time_step,
            date_order=self.date_order,
            weight_type=self.weight_type,
            **named,
        )

    def parameter_names(self, panel: Panel) -> tuple[str, ...]:
        """Every parameter that a fit of ``panel`` can report."""
        return panel.names

    def structure(self) -> Structure | None:
        """None if the coefficients give no predictions."""
        return None

    @property
    def sampling(self) -> bool:
        """Whether the weights are sampling weights."""
        return self.weight_type == "sampling"

    @property
    def robust(self) -> bool:
        """Whether the options ask for a sandwich."""
        return self.vcov == "robust" or self.cluster is not None or self.sampling

    @abstractmethod
    def estimate(self, panel: Panel) -> Estimate:
        """Fit. Raises ``InputError`` if the panel holds too little for this method."""

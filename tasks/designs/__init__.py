"""Every simulation design by name."""

from .base import Design
from .logit import DynamicLogit, OneLongUnit, StaticLogit
from .mixed import CrossedLogit, RandomCoefficientProbit, RandomInterceptProbit, ThreeLevelProbit
from .sectors import CreditPortfolio, SectorProbit
from .selection import EndogenousDummy, SampleSelection
from .series import DynamicRandomEffects, StochasticVolatility
from .two_level import (
    EquicorrelatedLogit,
    GroupedLogit,
    RandomInterceptLogit,
    RandomSlopeLogit,
    SharedVarianceLogit,
    SharedVariancePoisson,
)

_ALL: tuple[type[Design], ...] = (
    StaticLogit,
    DynamicLogit,
    OneLongUnit,
    EndogenousDummy,
    SampleSelection,
    RandomInterceptProbit,
    ThreeLevelProbit,
    RandomCoefficientProbit,
    CrossedLogit,
    StochasticVolatility,
    DynamicRandomEffects,
    RandomInterceptLogit,
    RandomSlopeLogit,
    SharedVarianceLogit,
    SharedVariancePoisson,
    EquicorrelatedLogit,
    GroupedLogit,
    SectorProbit,
    CreditPortfolio,
)

DESIGNS: dict[str, type[Design]] = {design.name: design for design in _ALL}

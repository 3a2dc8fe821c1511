"""Every simulation design by name."""

from .base import Design
from .logit import DynamicLogit, StaticLogit
from .mixed import CrossedLogit, RandomCoefficientProbit, RandomInterceptProbit, ThreeLevelProbit
from .selection import EndogenousDummy, SampleSelection
from .series import DynamicRandomEffects, StochasticVolatility

_ALL: tuple[type[Design], ...] = (
    StaticLogit,
    DynamicLogit,
    EndogenousDummy,
    SampleSelection,
    RandomInterceptProbit,
    ThreeLevelProbit,
    RandomCoefficientProbit,
    CrossedLogit,
    StochasticVolatility,
    DynamicRandomEffects,
)

DESIGNS: dict[str, type[Design]] = {design.name: design for design in _ALL}

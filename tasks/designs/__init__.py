"""Every simulation design by name."""

from .base import Design
from .logit import DynamicLogit, StaticLogit
from .selection import EndogenousDummy, SampleSelection

_ALL: tuple[type[Design], ...] = (StaticLogit, DynamicLogit, EndogenousDummy, SampleSelection)

DESIGNS: dict[str, type[Design]] = {design.name: design for design in _ALL}

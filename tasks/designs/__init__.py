"""Every simulation design by name."""

from .base import Design
from .dynamic_logit import DynamicLogit

_ALL: tuple[type[Design], ...] = (DynamicLogit,)

DESIGNS: dict[str, type[Design]] = {design.name: design for design in _ALL}

"""What each parameter is. A label only identifies a parameter: a column can have any name."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from .errors import InputError


class Role(Enum):
    COEFFICIENT = auto()
    SD = auto()  # of random effects, of a series' innovations, or of the residual
    CORRELATION = auto()
    PERSISTENCE = auto()  # an autoregression's phi
    LOADING = auto()  # of the unit's effect in Heckman's initial equation


_BOUNDS = {Role.SD: (0.0, math.inf), Role.CORRELATION: (-1.0, 1.0), Role.PERSISTENCE: (-1.0, 1.0)}


class Parameter(NamedTuple):
    """One row of a fit's table of parameters."""

    name: str
    role: Role = Role.COEFFICIENT
    rests_on: tuple[str, ...] = ()  # the standard deviations without which it is undefined

    @property
    def bounds(self) -> tuple[float, float]:
        return _BOUNDS.get(self.role, (-math.inf, math.inf))

    def on_bound(self, value: float) -> bool:
        if self.role is Role.CORRELATION:  # a ratio, and so subject to rounding
            return abs(value) > 1 - 1e-10
        return value in self.bounds


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """The labels, unless two parameters would share one."""
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two parameters would both be named '{twice}'. Rename the column.")
    return tuple(names)

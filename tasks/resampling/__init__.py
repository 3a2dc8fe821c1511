"""Every way to make samples from data, by name."""

from .base import Scheme
from .bootstrap import Bootstrap, ParametricBootstrap, SameData
from .subpanels import Jackknife, LeavePeriodOut, SplitPanel

_ALL: tuple[type[Scheme], ...] = (
    Bootstrap,
    ParametricBootstrap,
    Jackknife,
    LeavePeriodOut,
    SplitPanel,
    SameData,
)

SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in _ALL}

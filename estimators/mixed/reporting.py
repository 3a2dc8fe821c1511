"""From where any method's search ended to the estimate of a mixed model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..data.random_terms import SERIES
from ..errors import counted
from ..estimate import Covariance, Estimate
from .effects import TermModes
from .marginal import Marginal
from .parameters import Parameters
from .rules import Rule
from .search import Peak

if TYPE_CHECKING:
    from ..network.path import Stop


class Surface(NamedTuple):
    """A likelihood that can be evaluated anywhere, and its top."""

    marginal: Marginal
    rule: Rule
    peak: Peak


@dataclass(frozen=True)
class MixedFit:
    """What further inference needs."""

    model: Parameters
    point: Floats
    covariance: Covariance  # of the moves along `directions`
    directions: Floats | None  # (working parameter, direction); None for one along each
    modes: Callable[[], list[TermModes]]
    effect_sampler: Callable[[], Callable[[np.random.Generator], Floats]]
    surface: Surface | None = None
    path: "list[Stop] | None" = None  # with a penalty: this fit, then the others on its path


def failed_start(model: Parameters) -> Peak | None:
    """The failure of the fit without random effects, which effects cannot cure."""
    pooled = model.fixed.pooled
    if pooled is None or pooled.maximum.status.converged:
        return None
    return Peak.failure(model.start, pooled.maximum.status, pooled.explain(), 0)


def report(
    model: Parameters,
    own_columns: int,
    peak: Peak,
    covariance: Covariance | None,
    notes: tuple[str, ...] = (),
    cautions: tuple[str, ...] = (),
    directions: Floats | None = None,
    **more: Any,
) -> Estimate:
    """``covariance`` is that of the working parameters, or of moves along ``directions``."""
    panel, pooled = model.panel, model.fixed.pooled
    if covariance is None or not peak.status.converged:
        reported = Covariance(np.full((len(model.names),) * 2, np.nan), "none")
    else:
        jacobian = model.jacobian(peak.point, directions)
        if peak.flat.size:
            jacobian[model.undetermined(peak.point, peak.flat)] = np.nan
        reported = covariance.transformed(jacobian)
    dropped = {} if pooled is None else pooled.dropped
    return Estimate(
        names=model.names,
        ancillary=model.ancillary,
        params=model.report(peak.point),
        covariance=reported,
        llf=peak.llf,
        status=peak.status,
        message=peak.message,
        iterations=peak.iterations,
        nobs=len(panel.outcome),
        units=None if panel.unit is None else int(np.count_nonzero(np.bincount(panel.unit))),
        notes=tuple(filter(None, (_describe_groups(model), *notes))),
        # Added regressors that repeat others were never asked for by name.
        dropped={name: why for name, why in dropped.items() if name in panel.names[:own_columns]},
        cautions=(*(() if pooled is None else pooled.cautions()), *cautions),
        **more,
    )


def _describe_groups(model: Parameters) -> str:
    panel, parts = model.panel, []
    assert panel.groups is not None and panel.steps is not None
    for term, group, step in zip(panel.terms, panel.groups.T, panel.steps.T, strict=True):
        if term.kind in SERIES:
            states = len(np.unique(group * (step.max() + 1) + step))
            parts.append(f"{counted(states, 'state')} of {term.kind}")
        else:
            levels = int(np.count_nonzero(np.bincount(group)))
            parts.append(f"{counted(levels, 'level')} of '{term.group}'")
    return f"Groups: {'; '.join(dict.fromkeys(parts))}."

"""From a panel to the estimate of a mixed model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..covariance import Grouping, model_based, sandwich
from ..data.panel import Panel
from ..data.random_terms import SERIES
from ..errors import InputError, counted
from ..estimate import Estimate
from ..families import POISSON, VOLATILITY
from .fixed_part import fit_fixed_part
from .layout import is_nested
from .marginal import Marginal
from .rules import Rule
from .search import Peak, on_edge
from .strategies import Outcome


@dataclass(frozen=True)
class MixedFit:
    """What further inference needs."""

    marginal: Marginal
    rule: Rule
    peak: Peak
    covariance: Floats  # of the working parameters


def fit_mixed(
    panel: Panel,
    own_columns: int,
    family: str,
    shared_variance: bool,
    robust: bool,
    strategy: Callable[[Marginal], Outcome],
) -> Estimate:
    fixed = fit_fixed_part(panel, family, own_columns)
    marginal, pooled = Marginal(panel, fixed, shared_variance), fixed.pooled
    _check_integrable(marginal)
    grouping = _group_blocks(marginal) if robust else None
    if pooled is not None and not pooled.maximum.status.converged:  # effects cannot cure that
        nothing = np.full((len(marginal.start),) * 2, np.nan)
        failure = Peak(marginal.start, np.nan, nothing, pooled.maximum.status, pooled.explain(), 0)
        outcome = Outcome("", Rule(), failure, "")
    else:
        outcome = strategy(marginal)
    peak = outcome.peak
    covariance = model_based(peak.inverse_information)
    if grouping is not None and peak.status.converged:
        scores = marginal.by_block(outcome.rule, peak.point).gradient
        covariance = sandwich(peak.inverse_information, scores, grouping)

    jacobian = report_jacobian(marginal, peak.point)
    reported, simulation = covariance.transformed(jacobian), None
    if outcome.simulation is not None:
        errors = np.sqrt(np.abs((jacobian @ outcome.simulation.covariance @ jacobian.T).diagonal()))
        simulation = np.column_stack([errors, _nearest(jacobian, outcome.simulation.tau)])
    dropped = {} if pooled is None else pooled.dropped
    return Estimate(
        names=marginal.names,
        params=marginal.report(peak.point),
        covariance=reported if peak.status.converged else reported.void(),
        llf=peak.llf,
        status=peak.status,
        message=peak.message,
        iterations=peak.iterations,
        nobs=len(panel.outcome),
        units=None if panel.unit is None else len(np.unique(panel.unit)),
        notes=tuple(filter(None, (_describe_groups(marginal), outcome.note))),
        # Added regressors that repeat others were never asked for by name.
        dropped={name: why for name, why in dropped.items() if name in panel.names[:own_columns]},
        cautions=(*(() if pooled is None else pooled.cautions()), *outcome.cautions),
        method=outcome.method or None,
        simulation=simulation,
        details=MixedFit(marginal, outcome.rule, peak, covariance.matrix),
    )


def report_jacobian(marginal: Marginal, point: Floats) -> Floats:
    """Reported parameters by working ones. NaN for those on a boundary, which have no error."""
    jacobian = marginal.report_slopes(point)
    size = marginal.spread.start
    jacobian[:size, :size] = marginal.fixed.unscale
    for j, (name, value) in enumerate(zip(marginal.names, marginal.report(point), strict=True)):
        if j >= size and (np.isnan(value) or on_edge(name, value)):
            jacobian[j] = np.nan
    return jacobian


def _check_integrable(marginal: Marginal) -> None:
    panel, family = marginal.panel, marginal.family
    if marginal.normal:
        return
    for factor in marginal.layout.factors:
        if factor.kind != "start" and (family != VOLATILITY or factor.kind in SERIES):
            continue
        nothing = np.bincount(factor.level, panel.outcome != 0) == 0
        if family < POISSON:
            nothing |= (
                np.bincount(
                    factor.level, panel.outcome < (1 if panel.trials is None else panel.trials)
                )
                == 0
            )
        if nothing.any():
            raise InputError(
                f"In {counted(int(nothing.sum()), 'group')}, such as that of row "
                f"{panel.rows[nothing[factor.level]].min() + 1}, the outcome never varies, which "
                "makes this model's likelihood infinite. Leave those groups out."
            )


def _nearest(jacobian: Floats, tau: Floats) -> Floats:
    """For each reported parameter, the largest tau among the working ones that it rests on."""
    size = np.abs(np.nan_to_num(jacobian))
    return np.asarray(np.where(size > 0.1 * size.max(axis=1, keepdims=True), tau, 0.0).max(axis=1))


def _group_blocks(marginal: Marginal) -> Grouping:
    """The likelihood has one term for each independent block, so clusters must not split one."""
    layout, cluster = marginal.layout, marginal.panel.cluster
    if layout.blocks == 1:
        raise InputError("Robust errors need independent groups, and these effects link all rows.")
    if cluster is None:
        return Grouping("independent block", np.arange(layout.blocks))
    cluster = cluster[layout.order]
    if not is_nested(layout.row_block, cluster):
        raise InputError("Rows that share a random effect must be in the same 'cluster'.")
    return Grouping("cluster", cluster[layout.sparsity.block_rows[:-1]])


def _describe_groups(marginal: Marginal) -> str:
    pairs = zip(marginal.panel.terms, marginal.layout.factors, strict=False)
    parts = [
        f"{counted(len(factor.effects), 'state')} of {term.kind}"
        if term.kind in SERIES
        else f"{counted(len(factor.effects), 'level')} of '{term.group}'"
        for term, factor in pairs
    ]
    return f"Groups: {'; '.join(dict.fromkeys(parts))}."

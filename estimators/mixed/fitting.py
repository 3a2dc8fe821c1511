"""From a panel to the estimate of a mixed model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..covariance import Grouping, model_based, sandwich
from ..data.panel import Panel
from ..data.random_terms import SERIES
from ..errors import InputError, counted
from ..estimate import Estimate
from ..families import POISSON, VOLATILITY
from .effects import conditional_modes
from .fixed_part import fit_fixed_part
from .layout import group_clusters
from .marginal import Marginal
from .reporting import MixedFit, Surface, failed_start, report
from .rules import Rule
from .simulation_error import label_errors
from .strategies import Outcome
from .working import working_model


def fit_mixed(
    panel: Panel,
    own_columns: int,
    family: str,
    shared_variance: bool,
    robust: bool,
    strategy: Callable[[Marginal], Outcome],
) -> Estimate:
    marginal = Marginal(panel, fit_fixed_part(panel, family, own_columns), shared_variance)
    _check_integrable(marginal)
    grouping = _group_blocks(marginal) if robust else None
    failure = failed_start(marginal)
    outcome = strategy(marginal) if failure is None else Outcome("", Rule(), failure, "")
    peak = outcome.peak
    common: dict[str, Any] = {
        "notes": (outcome.note,),
        "cautions": outcome.cautions,
        "method": outcome.method or None,
    }
    if not peak.status.converged:
        return report(marginal, own_columns, peak, None, **common)

    covariance = outcome.covariance or model_based(peak.inverse_information)
    if grouping is not None and outcome.covariance is None:
        scores = marginal.by_block(outcome.rule, peak.point).gradient
        block = marginal.layout.row_block[np.argsort(marginal.layout.order)]
        model = working_model(marginal, peak.point, block)
        covariance = sandwich(peak.inverse_information, scores, grouping, model)
    common["llf_error"] = outcome.llf_error
    common["llf_error_is_bias"] = outcome.llf_error_is_bias
    if outcome.simulation is not None:
        common["llf_error"] = outcome.llf_error or outcome.simulation.llf
        common["simulation"] = label_errors(outcome.simulation, marginal.jacobian(peak.point))
    if marginal.packed:
        marginal.packed.release()
    fit = MixedFit(
        marginal,
        peak.point,
        covariance,
        outcome.directions,
        partial(conditional_modes, marginal, peak.point),
        partial(_effect_sampler, marginal, peak.point),
        Surface(marginal, outcome.rule, peak) if outcome.covariance is None else None,
    )
    return report(
        marginal, own_columns, peak, covariance, directions=fit.directions, details=fit, **common
    )


def _effect_sampler(marginal: Marginal, point: Floats) -> Callable[[np.random.Generator], Floats]:
    return marginal.general.effect_sampler(point)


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


def _group_blocks(marginal: Marginal) -> Grouping:
    """The likelihood has one term for each independent block, so clusters must not split one."""
    layout, cluster = marginal.layout, marginal.panel.cluster
    if layout.blocks == 1:
        raise InputError("Robust errors need independent groups, and these effects link all rows.")
    grouping = Grouping("independent block", np.arange(layout.blocks))
    if cluster is not None:
        grouping = group_clusters(layout.row_block, layout.sort(cluster), layout.block_rows[:-1])
    return grouping._replace(weights=marginal.block_weights, sampling=True)

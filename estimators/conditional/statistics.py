"""The sufficient statistics that tell the conditional logit models apart.

Each is ``sum_t z_t x_t``, with a multiple of ``sum_t z_{t-1} z_t`` over the modelled periods added
to the state-dependence column. Whatever else a model puts there is linear in z, and so goes into
that column's x. Terms that are constant given the total cancel, and are left out.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..data.spells import Spells
from ..roles import distinct


class Statistic(NamedTuple):
    names: tuple[str, ...]
    regressors: Floats  # (row, column)
    pair_column: int = -1
    pair_weight: float = 0.0


def static(spells: Spells) -> Statistic:
    """Equation (1.13)."""
    return Statistic(spells.panel.names, spells.panel.regressors)


def consecutive_ones(spells: Spells) -> Statistic:
    """Equation (3.7). The pair y_0 z_1 is linear, since y_0 is given."""
    panel, first = spells.panel, spells.runs.first
    assert panel.lag_column is not None
    regressors = panel.regressors.copy()
    regressors[:, panel.lag_column] = 0.0
    regressors[first, panel.lag_column] = panel.regressors[first, panel.lag_column]
    return Statistic(panel.names, regressors, panel.lag_column, 1.0)


def equal_pairs(spells: Spells) -> Statistic:
    """Section 3.3.3. Up to a constant, the count of z_{t-1} = z_t is 2 (pairs of ones) + z_T."""
    statistic = consecutive_ones(spells)
    column = statistic.regressors[:, statistic.pair_column]
    column *= 2.0
    column[spells.runs.first + spells.runs.length - 1] += 1.0
    return statistic._replace(pair_weight=2.0)


def pseudo(spells: Spells, probability: Floats) -> Statistic:
    """Equation (1.20), where a one at t also subtracts the static ``probability`` at t + 1."""
    statistic = consecutive_ones(spells)
    statistic.regressors[:, statistic.pair_column] -= next_period(spells, probability)
    return statistic


def next_period(spells: Spells, values: Floats) -> Floats:
    """Each row's ``values`` one period on, and zero in the last period of a spell."""
    ahead = np.zeros_like(values)
    ahead[:-1] = values[1:]
    ahead[spells.runs.first + spells.runs.length - 1] = 0.0
    return ahead


def extended_names(panel: Panel) -> tuple[str, ...]:
    last = [f"last({name})" for name in ("Intercept", *panel.names[:-1])]
    return distinct([*panel.names, *last])


def extended(spells: Spells) -> Statistic:
    """Equation (1.18): the last period has its own intercept and slopes."""
    statistic = consecutive_ones(spells)
    last = spells.runs.first + spells.runs.length - 1
    extra = np.zeros_like(statistic.regressors)
    extra[last, 0] = 1.0
    extra[last, 1:] = spells.panel.regressors[last, :-1]
    regressors = np.hstack([statistic.regressors, extra])
    return statistic._replace(names=extended_names(spells.panel), regressors=regressors)

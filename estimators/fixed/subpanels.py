"""Sub-panels, and the weights that turn their estimates into a jackknife.

The bias of a fixed-effects estimate is proportional to its number of effects per row. If some
sub-panels have on average ``inflation`` times as many, their mean estimate differs from the full
one by ``inflation - 1`` times its bias. This gives equation (1.8) and Hahn and Newey's formula in a
balanced panel, and extends both to an unbalanced one.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from ..arrays import Bools, Floats, Ints
from ..data.panel import Panel
from ..errors import InputError, counted
from ..numerics.scaling import deviations, standardize
from .maximum import require_rows

MOST_SUBPANELS = 10_000
_COLLINEAR = 1e-7  # a singular value, as a share of the largest


class Part(NamedTuple):
    """The rows whose ``key`` is, or with ``complement`` is not, equal to ``value``."""

    label: str
    key: Ints
    value: int
    complement: bool = False

    def mask(self) -> Bools:
        return np.asarray((self.key == self.value) != self.complement)


@dataclass(frozen=True)
class Subpanels:
    """The corrected estimate is the full one plus ``weights @ (each part's - the full one)``."""

    panel: Panel  # without the units that are too short to divide
    parts: list[Part]
    weights: Floats
    notes: tuple[str, ...]

    def subpanel(self, number: int) -> Panel:
        return restrict(self.panel, self.parts[number].mask())


def restrict(panel: Panel, keep: Bools) -> Panel:
    """Some rows. The static companion keeps those, and the initial row before each stretch."""
    static = panel.static
    if static is not None:
        wanted = np.zeros(len(static.outcome), dtype=np.bool_)
        wanted[panel.positions_in(static)[keep]] = True
        if panel.dynamic:
            wanted[:-1] |= (wanted & (static.runs(split_at_gaps=True).position() > 0))[1:]
        static = static.take(wanted)
    return panel.take(keep, static=static)


def leave_period_out(panel: Panel) -> Subpanels:
    if panel.dynamic:
        raise InputError(
            "Leaving out one period cannot correct a dynamic model. Split the panel instead, with "
            "method 'spj' or the scheme 'split-panel'."
        )
    panel, notes = _long_units(panel, 3, "Leaving out one period")
    assert panel.time is not None
    times, period = np.unique(panel.time, return_inverse=True)
    _check_count(len(times))
    parts = [Part(f"without period {t + 1}", period, t, complement=True) for t in range(len(times))]
    return Subpanels(panel, parts, _weights(panel, parts, _count_units), notes)


def split_panel(panel: Panel, count: int, fewest: int, two_way: bool, seed: int) -> Subpanels:
    """``count`` stretches of at least ``fewest`` periods, over all the equivalent splits.

    Each unit's own rows are divided. With time effects the calendar is, and so are the units.
    """
    panel, notes = _long_units(panel, count * fewest, f"Splitting into {count} sub-panels")
    if two_way:
        assert panel.time is not None
        times, position = np.unique(panel.time, return_inverse=True)
        length = np.full(len(position), len(times))
    else:
        runs = panel.runs()
        position, length = runs.position(), runs.spread(runs.length)
    parts = _stretches(position, length, count)
    weights = _weights(panel, parts, _count_units)
    if not two_way:
        return Subpanels(panel, parts, weights, notes)
    if panel.weights is not None and not panel.sampling:
        raise InputError(
            "A two-way split divides the units, and so cannot take 'weights' that are frequencies. "
            "Repeat the units, or for sampling weights give weight_type='sampling'."
        )
    group = _deal_units(panel, count, seed)
    groups = [Part(f"units {k + 1} of {count}", group, k) for k in range(count)]
    weights = np.append(weights, _weights(panel, groups, _count_periods))
    return Subpanels(panel, parts + groups, weights, notes)


def _long_units(panel: Panel, rows: int, who: str) -> tuple[Panel, tuple[str, ...]]:
    if panel.selection is not None:
        raise InputError(
            f"{who} does not apply to a selection test; 'jackknife' and 'bootstrap' do."
        )
    require_rows(panel, rows, who)
    runs = panel.runs()
    short = runs.length < rows
    if not short.any():
        return panel, ()
    lost = f"{counted(int(short.sum()), 'unit')} ({counted(int(runs.length[short].sum()), 'row')})"
    return restrict(panel, runs.spread(~short)), (f"Too short: {lost} with under {rows} periods.",)


def _stretches(position: Ints, length: Ints, count: int) -> list[Part]:
    """Stretches that differ by at most one period, with the longer ones in every arrangement."""
    spare = np.unique(length % count).tolist()
    splits = math.lcm(*(math.comb(count, extra) for extra in spare))
    _check_count(splits * count)
    arrangements = {extra: list(itertools.combinations(range(count), extra)) for extra in spare}
    parts = []
    for split in range(splits):
        longer = np.zeros((count, count), dtype=np.int64)
        for extra, options in arrangements.items():
            longer[extra, list(options[split % len(options)])] = 1
        key, end = np.zeros(len(position), dtype=np.int16), np.zeros_like(position)
        for k in range(count - 1):
            end += length // count + longer[length % count, k]
            key += position >= end
        prefix = f"split {split + 1}, " if splits > 1 else ""
        parts += [Part(f"{prefix}part {k + 1} of {count}", key, k) for k in range(count)]  # type: ignore[arg-type]
    return parts


def _check_count(count: int) -> None:
    if count > MOST_SUBPANELS:
        raise InputError(f"This takes {count:,} sub-panels; the limit is {MOST_SUBPANELS:,}.")


def _weights(panel: Panel, parts: list[Part], effects: Callable[[Panel, Bools], float]) -> Floats:
    frequencies, whole = panel.frequencies(), np.ones(len(panel.outcome), dtype=np.bool_)
    rows = np.array([frequencies[part.mask()].sum() for part in parts])
    density = sum(effects(panel, part.mask()) for part in parts) / rows.sum()
    inflation = density / (effects(panel, whole) / frequencies.sum())
    if inflation < 1 + 1e-9:
        raise InputError("No unit or period reaches into two sub-panels, so they show no bias.")
    return np.asarray(-rows / rows.sum() / (inflation - 1))


def _count_units(panel: Panel, keep: Bools) -> float:
    runs = panel.runs()
    return float(panel.frequencies()[runs.first] @ np.logical_or.reduceat(keep, runs.first))


def _count_periods(panel: Panel, keep: Bools) -> float:
    assert panel.time is not None
    return len(np.unique(panel.time[keep]))


def _deal_units(panel: Panel, count: int, seed: int) -> Ints:
    """Each row's group, when units are dealt out at random.

    The deck is first put in an order that depends on what each unit holds, so the result depends
    neither on the ids nor on how the formula combines the regressors.
    """
    assert panel.time is not None
    runs, rng = panel.runs(), np.random.default_rng(seed)
    times, period = np.unique(panel.time, return_inverse=True)
    mark = rng.random(len(times))[period]
    changes = np.abs(panel.outcome - runs.spread(panel.outcome[runs.first]))
    basis = orth(standardize(panel.regressors, *runs)[0], _COLLINEAR)
    outcome = deviations(panel.outcome, *runs)
    leverage = (basis**2).sum(axis=1)
    explained = outcome * (basis @ (outcome @ basis))
    keys = runs.sum(np.column_stack([1 + changes, leverage, explained]) * mark[:, None])
    last_resorts = panel.outcome[runs.first], panel.frequencies()[runs.first]
    deck = np.lexsort([*last_resorts, *keys.round(9).T[::-1]])
    group = np.empty(len(deck), dtype=np.int64)
    group[deck] = rng.permutation(len(deck)) % count
    return np.asarray(runs.spread(group))

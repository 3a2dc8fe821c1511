"""The stretches of rows that each have their own effect, and which of them are informative."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, counted
from .panel import Panel, Runs


@dataclass(frozen=True)
class Spells:
    """The informative spells of a panel: those whose total does not fix every outcome."""

    panel: Panel
    runs: Runs
    total: Floats
    everything: Runs  # the uninformative included

    @property
    def weights(self) -> Floats:
        weights = self.panel.weights
        return np.ones(len(self.total)) if weights is None else weights[self.runs.first]

    @property
    def unit(self) -> Ints:
        assert self.panel.unit is not None
        return self.panel.unit[self.runs.first]

    @property
    def nobs(self) -> int:
        return int(self.runs.length.sum())

    @property
    def units(self) -> int:
        return int(np.count_nonzero(np.diff(self.unit))) + 1

    def notes(self) -> tuple[str, ...]:
        notes = []
        spells, units = len(self.everything.first), len(self.panel.runs().first)
        if spells > units:
            notes.append(
                f"Spells: gaps split {counted(units, 'unit')} into {counted(spells, 'spell')}, "
                "each with its own effect."
            )
        if idle := spells - len(self.total):
            rows = counted(len(self.panel.outcome) - self.nobs, "row")
            notes.append(
                f"Uninformative: {counted(idle, 'spell' if spells > units else 'unit')} ({rows}) "
                "in which the total fixes every outcome."
            )
        return tuple(notes)


def find_spells(panel: Panel, split_at_gaps: bool, binary: bool = True) -> Spells:
    """Find the informative spells, or raise ``InputError`` if there are none."""
    check_constant_within_units(panel)
    everything = panel.runs(split_at_gaps)
    total = everything.sum(panel.outcome)
    informative = (total > 0) & ((total < everything.length) if binary else (everything.length > 1))
    if not informative.any():
        periods = "3 consecutive periods, the initial one included," if split_at_gaps else "2 rows"
        outcomes = "an outcome that changes" if binary else "a count above zero"
        after = " after the first" if split_at_gaps else ""
        raise InputError(
            f"No unit is informative: this method needs a unit with at least {periods} "
            f"and {outcomes}{after}."
        )
    return Spells(panel, everything.where(informative), total[informative], everything)


def check_constant_within_units(panel: Panel) -> None:
    """The likelihood has one term for a unit, so a unit has one weight and one cluster."""
    for name in ("weights", "cluster"):
        values = getattr(panel, name)
        if values is None or panel.unit is None:
            continue
        changes = np.flatnonzero((np.diff(panel.unit) == 0) & (np.diff(values) != 0))
        if len(changes):
            first, second = panel.rows[changes[0] : changes[0] + 2] + 1
            raise InputError(
                f"This method needs '{name}' to be constant within each unit, but it "
                f"differs between rows {first} and {second}."
            )

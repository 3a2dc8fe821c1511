"""The marginal likelihood of a model with one random term, whose groups fill the lanes."""

import math

import numpy as np

from ..arrays import Floats
from ..densities import ONE_TRIAL
from ..families import LOGIT, POISSON, log_constants
from ..numerics import threads
from ..numerics.blocks import Blocks, arrange, pack, pack_column
from ..numerics.lanes import LANES
from .layout import Layout
from .packed_kernel import Grid, Room, integrate_groups
from .packed_rows import Block, Groups
from .parameters import Parameters
from .rules import Rule, Value

_MOST_EFFECTS = 8
_MOST_SLOPES = 500_000  # for one group: its rows times the points
_MOST_PADDING = 3.0  # packed entries for each row, beyond which the lanes are too empty to help


def pack_groups(model: Parameters, layout: Layout) -> "PackedLikelihood | None":
    """None if the model is of another shape."""
    if model.normal or not layout.one_grouping or layout.block_effects[1] > _MOST_EFFECTS:
        return None
    blocks = arrange(layout.block_rows[:-1], layout.block_rows[1:] - layout.block_rows[:-1])
    if blocks.periods.sum() * LANES > _MOST_PADDING * len(layout.order):
        return None
    return PackedLikelihood(model, layout, blocks)


class PackedLikelihood:
    def __init__(self, model: Parameters, layout: Layout, blocks: Blocks) -> None:
        panel, self._model, self._blocks = model.panel, model, blocks
        self._effects, design = int(layout.block_effects[1]), model.variances.design

        def column(values: Floats | None) -> Floats:
            none = np.empty((0, LANES))
            return none if values is None else pack_column(blocks, layout.sort(values))

        plain = panel.trials is None and panel.weights is None
        self._groups = Groups(
            model.family,
            model.family == LOGIT and plain,
            design.shape[1] == 1 and bool((design == design[0, 0]).all()),
            blocks.periods,
            blocks.first_row,
            column(panel.outcome).ravel(),
            ONE_TRIAL if panel.trials is None else column(panel.trials).ravel(),
            column(panel.frequencies()),
            column(panel.offset),
            pack(blocks, layout.sort(model.fixed.regressors)),
            pack(blocks, layout.sort(design)),
        )
        self._constants: Floats | float = 0.0
        if model.family >= POISSON or panel.trials is not None:
            constants = log_constants(model.family, panel.outcome, panel.trials)
            self._constants = layout.by_block(layout.sort(constants * panel.frequencies()))
        self._constant = float(np.sum(self._constants))
        self._modes = np.zeros((2, len(blocks.periods), self._effects, LANES))
        self._used = blocks.spread(np.ones(layout.blocks))
        at_mode = (np.zeros((1, 1, self._effects, LANES)), np.zeros((1, 1, LANES)))
        self._laplace = self._plan(Grid(*at_mode, True))
        self._last_modes: tuple[object, Floats] = (None, self._used)
        self._last: tuple[Rule | None, _Plan] = (None, self._laplace)

    def release(self) -> None:
        """Give up the packed copy of the last rule's points."""
        self._last = (None, self._laplace)

    def takes(self, rule: Rule) -> bool:
        points = 1 if rule.points is None else rule.points.log_weight.shape[1]
        return rule.fixed is None and points * self._blocks.periods[-1] <= _MOST_SLOPES

    def total(self, rule: Rule, working: Floats, gradient: bool) -> tuple[float, Floats]:
        if rule.gaussian is not None:
            value = self.by_block(rule, working, None, gradient)
            return float(value.log_scale.sum()), value.gradient.sum(axis=0)
        found = self._run(self._plan_of(rule), working, gradient)
        sums = np.einsum("bjl,bl->j", found, self._used)
        return float(sums[0]) + self._constant, sums[1:]

    def by_block(
        self, rule: Rule, working: Floats, log_scale: Floats | None, gradient: bool
    ) -> Value:
        """A control variate adds a multiple of Laplace's approximation."""
        own = self._blocks.gather(self._run(self._plan_of(rule), working, gradient))
        logs, slopes = own[:, 0] + self._constants, own[:, 1:]
        if rule.gaussian is None and log_scale is None:
            return Value(logs, np.ones(len(logs)), slopes)
        laplace = own if rule.gaussian is None else self._at_modes(working, gradient)
        at_modes = laplace[:, 0] + self._constants
        reference = np.maximum(logs, at_modes) if log_scale is None else log_scale
        share = np.exp(logs - reference)
        control = (
            0 * share if rule.gaussian is None else rule.control * np.exp(at_modes - reference)
        )
        ratio, slopes = share + control, share[:, None] * slopes + control[:, None] * laplace[:, 1:]
        if log_scale is None:
            return Value(reference + np.log(ratio), np.ones(len(ratio)), slopes / ratio[:, None])
        return Value(log_scale, ratio, slopes)

    def _at_modes(self, working: Floats, gradient: bool) -> Floats:
        """The last answer is kept, since many rules may be tried at one point."""
        if self._last_modes[0] != (key := (working.tobytes(), gradient)):
            self._last_modes = key, self._blocks.gather(self._run(self._laplace, working, gradient))
        return self._last_modes[1]

    def _run(self, plan: "_Plan", working: Floats, gradient: bool) -> Floats:
        """Each group's log-likelihood, and then its scores: (block, column, lane)."""
        (grid, parts), model = plan, self._model
        sizes = (int(self._blocks.periods[-1]), self._effects)
        root = model.variances.root(working[model.spread])
        parameters = (np.array(working[: model.spread.start]), root, model.variances.entries)
        found = np.empty((len(self._used), 1 + gradient * len(working), LANES))

        def integrate(span: tuple[int, int]) -> bool:
            room = Block.in_scratch(*sizes), Room.in_scratch(*sizes, grid.points.shape[1])
            return integrate_groups(self._groups, grid, parameters, *room, self._modes, found, span)

        succeeded = all(threads.each(integrate, parts))
        if not succeeded and self._modes[0].any():  # the last modes may belong to a wild trial
            self._modes[0] = 0.0
            succeeded = all(threads.each(integrate, parts))
        if not succeeded:
            found.fill(math.nan)
        elif grid.adaptive:
            self._modes[0] = self._modes[1]
        return found

    def _plan_of(self, rule: Rule) -> "_Plan":
        if rule.points is None:
            return self._laplace
        if rule is not self._last[0]:
            values, log_weight = rule.points.values, rule.points.log_weight
            # Quadrature has one row of weights for all groups, and a sampler one for each.
            owner = self._blocks.spell if len(log_weight) > 1 else np.zeros((1, LANES), np.int64)
            points = values.reshape(len(values), -1, self._effects)[:, owner].transpose(1, 0, 3, 2)
            if rule.points.mirrored:
                points = np.stack([points, -points], axis=2)
            points = np.ascontiguousarray(points).reshape(len(owner), -1, self._effects, LANES)
            log_weight = np.ascontiguousarray(log_weight[owner].transpose(0, 2, 1))
            self._last = (rule, self._plan(Grid(points, log_weight, not rule.standard)))
        return self._last[1]

    def _plan(self, grid: Grid) -> "_Plan":
        return grid, self._blocks.parts(cost=1 + grid.points.shape[1] / 8)


_Plan = tuple[Grid, list[tuple[int, int]]]
"""A grid, and the ranges of blocks for threads."""

"""The marginal log-likelihood and its gradient, under any rule of integration."""

import math
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from .fixed_part import FixedPart
from .general import GeneralLikelihood
from .layout import lay_out
from .packed import pack_groups
from .parameters import Parameters
from .rules import Engine, Rule, Value


class Marginal(Parameters):
    """``general`` computes it for every model, and ``packed`` faster for the commonest."""

    def __init__(self, panel: Panel, fixed: FixedPart, shared_variance: bool) -> None:
        self.layout = lay_out(panel)
        self.block_weights = self.layout.weigh_blocks(panel) if panel.sampling else None
        """Sampling weights, one for each block's log-likelihood. ``panel`` then has none."""
        super().__init__(panel, fixed, shared_variance)
        self.packed = pack_groups(self, self.layout)
        self._last: tuple[Rule | None, bytes, tuple[float, Floats]] = (None, b"", (0.0, self.start))

    @cached_property
    def general(self) -> GeneralLikelihood:
        return GeneralLikelihood(self, self.layout)

    def evaluate(self, rule: Rule, working: Floats, gradient: bool = True) -> tuple[float, Floats]:
        """The log-likelihood and its gradient; NaN where they do not exist."""
        if rule is self._last[0] and working.tobytes() == self._last[1]:
            return self._last[2]
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            llf, slopes = self._total(rule, working, gradient)
            if not math.isfinite(llf + slopes.sum()):
                return math.nan, np.full(len(working), np.nan)
        if gradient:
            self._last = (rule, working.tobytes(), (llf, slopes))
        return llf, slopes

    def by_block(
        self, rule: Rule, working: Floats, log_scale: Floats | None = None, gradient: bool = True
    ) -> Value:
        """Without a ``log_scale``, it is each block's own log-likelihood, and ratios are one.

        Sampling weights are not applied.
        """
        with np.errstate(all="ignore"):
            return self._engine(rule).by_block(rule, working, log_scale, gradient)

    def score_variance(self, rule: Rule, working: Floats) -> Floats:
        """The spread of the blocks' scores, which estimates the information."""
        llf, _, scores = self.by_block(rule, working)
        with np.errstate(all="ignore"):
            weighted = self.weigh(scores)
            llf_total = float(self.weigh(llf).sum())
            total = np.ones(len(scores)) @ weighted
            if math.isfinite(llf_total + total.sum()):
                self._last = (rule, working.tobytes(), (llf_total, total))
            blocks = len(scores) if self.block_weights is None else self.block_weights.sum()
            return np.asarray(weighted.T @ scores - total[:, None] * (total / blocks))

    def weigh(self, per_block: Floats) -> Floats:
        """Values (block, ...) times the blocks' sampling weights, if there are any."""
        return per_block if self.block_weights is None else (per_block.T * self.block_weights).T

    def _total(self, rule: Rule, working: Floats, gradient: bool) -> tuple[float, Floats]:
        if self.block_weights is None:
            return self._engine(rule).total(rule, working, gradient)
        llf, _, scores = self.by_block(rule, working, None, gradient)
        slopes = self.block_weights @ scores if gradient else np.zeros(len(working))
        return float(self.block_weights @ llf), slopes

    def _engine(self, rule: Rule) -> Engine:
        if rule.engine is not None:
            return rule.engine
        return self.packed if self.packed and self.packed.takes(rule) else self.general

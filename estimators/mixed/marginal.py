"""The marginal log-likelihood and its gradient, under any rule of integration."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..families import log_constants
from .adjoint import Adjoint, through_mode
from .fixed_part import FixedPart
from .integrate import integrate
from .layout import lay_out
from .mode import Integrand, Mode, find_modes
from .parameters import Parameters
from .prior import Prior, draw_effects
from .residual import log_residual_slope
from .rules import Rule


class Value(NamedTuple):
    """Each block's likelihood over ``exp(log_scale)``, and the gradient of that ratio."""

    log_scale: Floats
    ratio: Floats
    gradient: Floats  # (block, parameter), or (1, parameter) when summed


class Marginal(Parameters):
    def __init__(self, panel: Panel, fixed: FixedPart, shared_variance: bool) -> None:
        self.layout = lay_out(panel)
        super().__init__(panel, fixed, shared_variance)
        order, size = self.layout.order, len(panel.outcome)
        self.regressors, self.design = fixed.regressors[order], self.variances.design[order]
        self._outcome, self._weights = panel.outcome[order], panel.frequencies()[order]
        self._trials = np.ones(size) if panel.trials is None else panel.trials[order]
        self.offset = np.zeros(size) if panel.offset is None else panel.offset[order]
        constants = self._weights * log_constants(self.family, self._outcome, self._trials)
        self._constants = self.layout.by_block(constants)
        self._frequencies = self.layout.by_block(self._weights)
        if self.normal:  # the kernels see residuals of unit variance
            self.offset, self._outcome = (
                (self.offset + (fixed.level - self._outcome)) / fixed.unit,
                np.zeros(size),
            )
            self._constants -= self._frequencies * math.log(fixed.unit)
        self.prior = Prior(self.layout)
        flat = math.log(2 * math.pi) / 2 + math.log(
            fixed.unit
        )  # of density one in the outcome's units
        self._constants += flat * np.bincount(self.layout.effect_block, self.prior.diffuse)
        self._last_mode = np.zeros(len(self.layout.effect_block))

    def mode(self, working: Floats) -> Mode:
        return self._find_modes(self.integrand(working))

    def effect_sampler(self, working: Floats) -> Callable[[np.random.Generator], Floats]:
        """Draws each row's total of new effects. A random walk keeps its estimated start."""
        f, layout = self.integrand(working), self.layout
        rows = np.argsort(layout.order)
        loading = f.loading * self.fixed.unit * self.residual(working)
        kept = self.mode(working).effects
        chains = (layout.sparsity.previous, f.decay, f.precision)
        return partial(draw_effects, layout.sparsity.slots[rows], loading[rows], *chains, kept)

    def evaluate(self, rule: Rule, working: Floats, gradient: bool = True) -> tuple[float, Floats]:
        """The log-likelihood and its gradient; NaN where they do not exist."""
        value = self.by_block(rule, working, gradient=gradient, summed=True)
        llf = float(value.log_scale.sum())
        if math.isfinite(llf) and np.isfinite(value.gradient).all():
            return llf, value.gradient[0]
        return math.nan, np.full(len(working), np.nan)

    def by_block(
        self,
        rule: Rule,
        working: Floats,
        log_scale: Floats | None = None,
        gradient: bool = True,
        summed: bool = False,
    ) -> Value:
        """Without a ``log_scale``, it is each block's own log-likelihood, and ratios are one."""
        layout, sparsity = self.layout, self.layout.sparsity
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            f = self.integrand(working)
            mode = self._find_modes(f) if rule.fixed is None else rule.fixed
            adjoint = Adjoint.zero(layout)
            sums, control = np.full(layout.blocks, -np.inf), np.ones(layout.blocks)
            if rule.points is not None:
                sums = integrate(sparsity, f, mode, rule.points, adjoint, gradient)
                control = 0 * control if rule.gaussian is None else 1 - rule.gaussian.sum(axis=1)
            outside = self._outside_the_sum(f, mode, working)
            at_mode = np.where(control == 0, -np.inf, mode.value)
            if log_scale is None:
                peak = np.maximum(sums, at_mode)
                log_scale = (
                    outside + peak + np.log(np.exp(sums - peak) + control * np.exp(at_mode - peak))
                )
            on_points = np.exp(sums + outside - log_scale)
            on_mode = control * np.exp(at_mode + outside - log_scale)
            ratio = on_points + on_mode
            if not gradient:
                return Value(log_scale, ratio, np.zeros((1, len(working))))
            if rule.points is not None:
                adjoint = adjoint.scaled(layout, on_points)
            if rule.fixed is None:
                blocks = (layout.row_block, layout.effect_block)
                through_mode(sparsity, f, mode, adjoint, *blocks, on_mode, ratio)
            return Value(log_scale, ratio, self._chain_rule(f, adjoint, working, ratio, summed))

    def integrand(self, working: Floats) -> Integrand:
        predictor = self.regressors @ working[: self.spread.start] + self.offset
        loading = self.design @ self.variances.root(working[self.spread])
        if self.prior.diffuse.any():
            loading = np.column_stack([loading, np.ones(len(loading))])
        if self.normal:
            predictor, loading = (
                predictor / self.residual(working),
                loading / self.residual(working),
            )
        decay, precision = self.prior.at(self.variances.phi(working[self.spread]))
        data = (self.family, self._outcome, self._trials, self._weights)
        return Integrand(*data, predictor, loading, decay, precision)

    def _find_modes(self, f: Integrand) -> Mode:
        mode = find_modes(self.layout.sparsity, f, self._last_mode)
        if np.isfinite(mode.value).all():
            self._last_mode = mode.effects
        return mode

    def _outside_the_sum(self, f: Integrand, mode: Mode, working: Floats) -> Floats:
        """Each block's constants, the normalising factors of its prior, and -log |L|."""
        sparsity = self.layout.sparsity
        prior = np.sqrt(np.where(self.prior.diffuse, 1.0, f.precision))
        per_effect = np.log(prior / mode.factor[sparsity.pattern.pointer[:-1]])
        outside = self._constants + np.add.reduceat(per_effect, sparsity.block_effects[:-1])
        return np.asarray(outside - self._frequencies * np.log(self.residual(working)))

    def _chain_rule(
        self, f: Integrand, adjoint: Adjoint, working: Floats, ratio: Floats, summed: bool
    ) -> Floats:
        """From the integrand's terms to the parameters."""
        layout, shrink = self.layout, 1 / self.residual(working)

        def add_up(per_row: Floats) -> Floats:
            return per_row.sum(axis=0, keepdims=True) if summed else layout.by_block(per_row)

        def add_blocks(per_block: Floats) -> Floats:
            return per_block.sum(keepdims=True) if summed else per_block

        gradient = np.zeros((1 if summed else layout.blocks, len(working)))
        fixed, spread = gradient[:, : self.spread.start], gradient[:, self.spread]
        fixed += (
            adjoint.predictor @ self.regressors
            if summed
            else add_up(self.regressors * adjoint.predictor[:, None])
        )
        for column, slot, parameter in self.variances.entries:
            spread[:, parameter] += add_up(self.design[:, column] * adjoint.loading[:, slot])
        gradient *= shrink
        if self.variances.persistence is not None:
            in_phi = self.prior.slope(self.variances.phi(working[self.spread]), adjoint, ratio)
            spread[:, self.variances.persistence] = add_blocks(in_phi)
        if self.normal:
            scaled = adjoint.predictor * f.predictor + (adjoint.loading * f.loading).sum(axis=1)
            gradient[:, -1] = -add_up(scaled) - add_blocks(ratio * self._frequencies)
            gradient[:, -1] *= log_residual_slope(working[-1])
        return gradient

"""The marginal likelihood of any layout of effects, through sparse factors."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..arrays import Floats
from ..families import log_constants
from ..numerics import threads
from ..numerics.moments import combine
from .adjoint import Adjoint, through_mode
from .integrate import Points, integrate
from .layout import Layout
from .mode import Integrand, Mode, find_modes
from .parameters import Parameters
from .prior import Prior, draw_effects
from .residual import log_residual_slope
from .rules import Rule, Value


class GeneralLikelihood:
    def __init__(self, model: Parameters, layout: Layout) -> None:
        self._model, self._layout, self.prior = model, layout, Prior(layout)
        panel, fixed, size = model.panel, model.fixed, len(layout.order)
        self.regressors = layout.sort(fixed.regressors)
        self.design = layout.sort(model.variances.design)
        outcome, weights = layout.sort(panel.outcome), layout.sort(panel.frequencies())
        trials = np.ones(size) if panel.trials is None else layout.sort(panel.trials)
        self.offset = np.zeros(size) if panel.offset is None else layout.sort(panel.offset)
        constants = log_constants(model.family, outcome, None if panel.trials is None else trials)
        self._constants, self._frequencies = map(layout.by_block, (weights * constants, weights))
        if model.normal:  # the kernels see residuals of unit variance
            self.offset = (self.offset + (fixed.level - outcome)) / fixed.unit
            outcome = np.zeros(size)
            self._constants -= self._frequencies * math.log(fixed.unit)
        self._data = (model.family, outcome, trials, weights)
        # A diffuse start has density one in the outcome's units.
        flat = math.log(2 * math.pi) / 2 + math.log(fixed.unit)
        self._constants += flat * np.bincount(layout.effect_block, self.prior.diffuse)
        self._last_mode, self._ones = np.zeros(len(layout.effect_block)), np.ones(layout.blocks)
        self._last: tuple[bytes, Integrand, Mode] | None = None
        # Which parameter each free entry of the root belongs to.
        self._owners = np.eye(len(model.variances.start))[model.variances.entries[:, 2]]
        self._parts = threads.divide(layout.block_rows[1:], 8.0)

    def mode(self, working: Floats) -> Mode:
        return self.at(working)[1]

    def at(self, working: Floats) -> tuple[Integrand, Mode]:
        """The last answer is kept, since many rules may be tried at one point."""
        if self._last is None or self._last[0] != working.tobytes():
            f = self.integrand(working)
            self._last = (working.tobytes(), f, self._find_modes(f))
        return self._last[1:]

    def effect_sampler(self, working: Floats) -> Callable[[np.random.Generator], Floats]:
        """Draws each row's total of new effects. A random walk keeps its estimated start."""
        spread, working = self._model.spread, working.copy()
        working[spread] = self._model.variances.upright(working[spread])
        f, sparsity = self.integrand(working), self._layout.sparsity
        rows = np.argsort(self._layout.order)
        loading = f.loading * self._model.fixed.unit * self._model.residual(working)
        chains = (sparsity.previous, f.decay, f.precision)
        kept = self.mode(working).effects
        return partial(draw_effects, sparsity.slots[rows], loading[rows], *chains, kept)

    def integrand(self, working: Floats) -> Integrand:
        model, spread = self._model, working[self._model.spread]
        predictor = combine(self.regressors, working[: model.spread.start]) + self.offset
        loading = np.dot(self.design, model.variances.root(spread))
        if self.prior.has_diffuse:
            loading = np.column_stack([loading, np.ones(len(loading))])
        if model.normal:
            predictor /= model.residual(working)
            loading /= model.residual(working)
        return Integrand(
            *self._data, predictor, loading, *self.prior.at(model.variances.phi(spread))
        )

    def total(self, rule: Rule, working: Floats, gradient: bool) -> tuple[float, Floats]:
        value = self.by_block(rule, working, None, gradient, summed=True)
        return float(value.log_scale.sum()), value.gradient[0]

    def by_block(
        self,
        rule: Rule,
        working: Floats,
        log_scale: Floats | None,
        gradient: bool,
        summed: bool = False,
    ) -> Value:
        layout, fixed = self._layout, self._standard if rule.standard else rule.fixed
        f, mode = self.at(working) if fixed is None else (self.integrand(working), fixed)
        adjoint = Adjoint.zero(layout)
        outside = self.outside_the_sum(f, mode.log_determinant, working)
        if rule.points is None and log_scale is None:
            log_scale, on_mode, ratio = outside + mode.value, self._ones, self._ones
        else:
            sums, control = self._sum(f, mode, rule.points, adjoint, gradient), rule.control
            at_mode = np.where(control == 0, -np.inf, mode.value)
            if log_scale is None:
                peak = np.maximum(sums, at_mode)
                both = np.exp(sums - peak) + control * np.exp(at_mode - peak)
                log_scale = outside + peak + np.log(both)
            on_points = np.exp(sums + outside - log_scale)
            on_mode = control * np.exp(at_mode + outside - log_scale)
            ratio = on_points + on_mode
            if gradient:
                adjoint = adjoint.scaled(layout, on_points)
        if not gradient:
            return Value(log_scale, ratio, np.zeros((1, len(working))))
        if fixed is None:
            arguments = (layout.sparsity, f, mode, adjoint, on_mode, ratio)
            threads.each(partial(through_mode, *arguments), self._parts)
        return Value(log_scale, ratio, self.chain_rule(f, adjoint, working, ratio, summed))

    @cached_property
    def _standard(self) -> Mode:
        """Points centred on zero with unit spread."""
        mode = Mode.about(self._layout.sparsity, np.zeros(len(self._last_mode)))
        for array in (mode.factor, mode.value, mode.log_determinant):
            array.fill(0.0)
        mode.factor[self._layout.sparsity.pattern.pointer[:-1]] = 1.0
        return mode

    def _find_modes(self, f: Integrand) -> Mode:
        sparsity = self._layout.sparsity
        mode = Mode.about(sparsity, self._last_mode)
        if all(threads.each(partial(find_modes, sparsity, f, mode), self._parts)):
            self._last_mode = mode.effects
        elif self._last_mode.any():  # it may belong to a wild trial
            self._last_mode = np.zeros(len(self._last_mode))
            return self._find_modes(f)
        else:  # the likelihood is lost, whatever the other blocks give
            for array in mode[1:]:
                array.fill(np.nan)
        return mode

    def _sum(
        self, f: Integrand, mode: Mode, points: Points | None, adjoint: Adjoint, gradient: bool
    ) -> Floats:
        layout, sums = self._layout, np.full(self._layout.blocks, -np.inf)
        if points is not None:
            work = partial(integrate, layout.sparsity, f, mode, points, adjoint, gradient, sums)
            threads.each(work, threads.divide(layout.block_rows[1:], 1 + len(points.values) / 2))
        return sums

    def outside_the_sum(self, f: Integrand, log_determinant: Floats, working: Floats) -> Floats:
        """Each block's constants, the normalising factors of its prior, and -log |L|."""
        outside = self._constants - log_determinant
        if self.prior.has_chains:
            per_effect = np.log(np.where(self.prior.diffuse, 1.0, f.precision)) / 2
            outside += np.add.reduceat(per_effect, self._layout.block_effects[:-1])
        if self._model.normal:
            outside -= self._frequencies * np.log(self._model.residual(working))
        return outside

    def chain_rule(
        self, f: Integrand, adjoint: Adjoint, working: Floats, ratio: Floats, summed: bool
    ) -> Floats:
        """From the integrand's terms to the parameters."""
        model, layout, variances = self._model, self._layout, self._model.variances

        def add_blocks(per_block: Floats) -> Floats:
            return per_block.sum(keepdims=True) if summed else per_block

        column, slot, _ = variances.entries.T
        if summed:
            fixed = np.dot(adjoint.predictor, self.regressors)[None]
            entries = np.dot(self.design.T, adjoint.loading)[None, column, slot]
        else:
            fixed = layout.by_block(self.regressors * adjoint.predictor[:, None])
            entries = layout.by_block(self.design[:, column] * adjoint.loading[:, slot])
        gradient = np.zeros((len(fixed), len(working)))
        gradient[:, : model.spread.start], spread = fixed, gradient[:, model.spread]
        spread += np.dot(entries, self._owners)
        if model.normal:
            gradient /= model.residual(working)
            scaled = adjoint.predictor * f.predictor + (adjoint.loading * f.loading).sum(axis=1)
            in_residual = add_blocks(layout.by_block(scaled) + ratio * self._frequencies)
            gradient[:, -1] = -in_residual * log_residual_slope(working[-1])
        if variances.persistence is not None:
            in_phi = self.prior.slope(variances.phi(working[model.spread]), adjoint, ratio)
            spread[:, variances.persistence] = add_blocks(in_phi)
        return gradient

"""The distribution of the standardised effects: independent, or chains over time."""

import numpy as np

from ..arrays import Floats, Ints
from ..data.random_terms import SERIES
from ..numerics.jit import kernel
from .adjoint import Adjoint
from .layout import Layout


class Prior:
    """Each effect is ``decay`` times the state before it, plus noise of some ``precision``.

    Only observed times have states; a gap of several periods is one longer step.
    """

    def __init__(self, layout: Layout) -> None:
        size, none = len(layout.effect_block), np.arange(0)
        self._layout, self._decay, self._precision = layout, np.zeros(size), np.ones(size)
        self._states, self._distance = none, none  # of the autoregression
        for factor in layout.factors:
            states = factor.effects[:, 0]
            if factor.kind == "ar1":
                self._states, self._distance = states, factor.distance
            elif factor.kind == "rw":
                self._decay[states], self._precision[states] = (
                    1.0,
                    1 / np.maximum(factor.distance, 1),
                )
            elif factor.kind == "start":
                self._precision[states] = 0.0
        self.diffuse = self._precision == 0
        kinds = {factor.kind for factor in layout.factors}
        self.has_diffuse, self.has_chains = "start" in kinds, not kinds.isdisjoint(SERIES)

    def at(self, phi: float) -> tuple[Floats, Floats]:
        """Each effect's decay and precision."""
        if len(self._states) == 0:
            return self._decay, self._precision
        decay, precision = self._decay.copy(), self._precision.copy()
        decay[self._states] = np.where(self._distance > 0, phi**self._distance, 0.0)
        precision[self._states] = 1 / (1 - decay[self._states] ** 2)
        return decay, precision

    def slope(self, phi: float, adjoint: Adjoint, ratio: Floats) -> Floats:
        """Each block's derivative in atanh(phi). ``ratio`` is its weight on the normalisation."""
        states, distance, block = (
            self._states,
            self._distance,
            self._layout.effect_block[self._states],
        )
        decay, precision = (values[states] for values in self.at(phi))
        decay_slope = distance * phi ** np.maximum(distance - 1, 0) * (1 - phi**2)
        log_precision_slope = 2 * decay * decay_slope / (1 - decay**2)
        in_log_precision = adjoint.precision[states] * precision + ratio[block] / 2
        per_state = adjoint.decay[states] * decay_slope + in_log_precision * log_precision_slope
        return np.asarray(np.bincount(block, per_state, self._layout.blocks), dtype=np.float64)


def draw_effects(
    index: Ints,
    loading: Floats,
    previous: Ints,
    decay: Floats,
    precision: Floats,
    kept: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Each row's total of new effects. Those without a prior take their ``kept`` values."""
    noise = rng.standard_normal(len(kept)) / np.sqrt(np.where(precision > 0, precision, 1.0))
    # A random walk's first state goes with its start.
    effects = np.where((precision == 0) | ((previous < 0) & (decay == 1)), kept, noise)
    _accumulate_chains(previous, decay, effects)
    return np.asarray((loading * effects[index]).sum(axis=1))


@kernel
def _accumulate_chains(previous: Ints, decay: Floats, effects: Floats) -> None:
    for j in range(len(effects)):
        if previous[j] >= 0:
            effects[j] += decay[j] * effects[previous[j]]

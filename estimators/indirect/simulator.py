"""Samples from the model of interest, with random numbers that stay the same at every point."""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..families import LOGIT, log_probability
from ..mixed.rules import MOST_STORED
from ..mixed.two_level import Groups
from ..numerics.elementary import exp
from ..numerics.jit import kernel
from ..numerics.lanes import LANES, load, store
from .space import Space


class Simulator:
    """Steps 4 and 5 of section 4.2."""

    def __init__(
        self, space: Space, groups: Groups, samples: int, rng: np.random.Generator
    ) -> None:
        rows, count = len(groups.outcome), groups.size
        if samples * max(rows, count * len(space.model.start)) > MOST_STORED / 2:
            raise InputError(
                f"{samples:,} simulations of {rows:,} rows are too many to keep. Use fewer "
                "'simulations', or method 'agq'."
            )
        self._space, self._groups = space, groups
        self._normal = rng.standard_normal((count, groups.design.shape[1], samples))
        self._uniform = rng.random((rows, samples))

    def outcomes(self, point: Floats, smooth: bool) -> Floats:
        """Zeros and ones, or if ``smooth`` their probabilities given the effects: (row, sample)."""
        space, groups = self._space, self._groups
        predictor = groups.regressors @ point[: space.coefficients] + groups.offset
        loadings = groups.design @ space.power(point, 0.5)
        chances = _probabilities(
            space.model.family, groups.edges, predictor, loadings, self._normal
        )
        return chances if smooth else (self._uniform < chances).astype(np.float64)


@kernel
def _probabilities(
    family: int, edges: Ints, predictor: Floats, loadings: Floats, normal: Floats
) -> Floats:
    chances = np.empty((len(predictor), normal.shape[2]))
    for group in range(len(normal)):
        for row in range(edges[group], edges[group + 1]):
            for h in range(normal.shape[2]):
                chances[row, h] = predictor[row]
            for a in range(normal.shape[1]):
                for h in range(normal.shape[2]):
                    chances[row, h] += loadings[row, a] * normal[group, a, h]
    flat = chances.ravel()
    whole = len(flat) // LANES if family == LOGIT else 0
    in_lanes = flat[: whole * LANES].reshape(whole, LANES)
    for batch in range(whole):
        store(in_lanes, batch, 1.0 / (1.0 + exp(0.0 - load(in_lanes, batch))))
    for i in range(whole * LANES, len(flat)):
        flat[i] = math.exp(log_probability(family, 1.0, flat[i])[0])
    return chances

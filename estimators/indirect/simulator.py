"""Samples from the model of interest, with random numbers that stay the same at every point."""

import numpy as np

from ..arrays import Floats, Ints
from ..densities import chance
from ..errors import InputError
from ..mixed.rules import MOST_STORED
from ..mixed.two_level import Groups
from ..numerics.jit import routine
from ..numerics.lanes import LANES, splat
from ..numerics.memory import load_first, store_first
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
        chances = np.empty(self._uniform.shape)
        _fill_chances(space.model.family, groups.edges, predictor, loadings, self._normal, chances)
        return chances if smooth else (self._uniform < chances).astype(np.float64)


@routine
def _fill_chances(
    family: int, edges: Ints, predictor: Floats, loadings: Floats, normal: Floats, chances: Floats
) -> None:
    for group in range(len(normal)):
        for row in range(edges[group], edges[group + 1]):
            for h in range(0, normal.shape[2], LANES):
                count, eta = normal.shape[2] - h, splat(predictor[row])
                for a in range(normal.shape[1]):
                    eta += loadings[row, a] * load_first(normal, (group, a, h), count)
                store_first(chances, (row, h), count, chance(family, eta))

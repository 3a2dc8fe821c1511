"""The points and weights of each way to integrate."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammaln, ndtri, roots_hermitenorm

from ..arrays import Floats
from ..errors import InputError
from ..numerics.quasi_newton import DIFFERENCE
from .integrate import Points
from .layout import Layout
from .mode import Mode

MOST_NODES = 201
MOST_EVALUATIONS = 1e9  # of a row's density, in one evaluation of the likelihood
MOST_STORED = 2e8  # numbers kept for the points
SUSPECT_SD = 3.0  # beyond it Laplace's approximation has false peaks, and few nodes share them
LARGEST_SD = 50.0  # beyond it an engine's likelihood counts as undefined: grids would be huge
_WIDEST = 1.3


class Value(NamedTuple):
    """Each block's likelihood over ``exp(log_scale)``, and the gradient of that ratio."""

    log_scale: Floats
    ratio: Floats
    gradient: Floats  # (block, parameter)


class Engine(Protocol):
    """Computes a marginal log-likelihood and its gradient."""

    def total(self, rule: "Rule", working: Floats, gradient: bool) -> tuple[float, Floats]: ...

    def by_block(
        self, rule: "Rule", working: Floats, log_scale: Floats | None, gradient: bool
    ) -> Value: ...


@dataclass(frozen=True)
class Rule:
    """Without points, this is Laplace's approximation."""

    points: Points | None = None
    gaussian: Floats | None = None
    """For a control variate, what each draw contributes to a normal integrand's sum of one."""
    fixed: Mode | None = None
    """Where the points lie, if they do not follow the parameters."""
    standard: bool = False
    """Whether they lie about zero with unit spread instead."""
    engine: Engine | None = None
    """What integrates, if that is not done about the mode at all."""
    tolerance: float = 0.0
    """The least squared distance to the top, in standard errors, that its values can resolve."""
    difference: float = DIFFERENCE
    """The step for differences of its gradient."""

    @cached_property
    def control(self) -> Floats | float:
        """Each block's multiple of Laplace's approximation, which is added to the sum."""
        if self.gaussian is None:
            return float(self.points is None)
        return np.asarray(1 - self.gaussian.sum(axis=1))

    def batch(self, draws: slice) -> "Rule":
        """The importance sampler that uses only some of the independent draws."""
        assert self.points is not None
        points, copies = self.points, 1 + self.points.mirrored
        values, span = points.values[draws], slice(draws.start * copies, draws.stop * copies)
        share = len(values) / len(points.values)
        fewer = points._replace(
            values=values,
            choices=np.full_like(points.choices, len(values) * copies),
            log_weight=points.log_weight[:, span] - math.log(share),
        )
        gaussian = None if self.gaussian is None else self.gaussian[:, span] / share
        return replace(self, points=fewer, gaussian=gaussian)


def quadrature_cost(layout: Layout, nodes: int) -> float:
    """Evaluations of a row's density; infinite if the effects are not nested or will not fit."""
    if layout.hierarchy() is None:
        return math.inf
    paths = float(nodes) ** layout.width
    stored = paths * max(layout.block_sizes.max(), layout.width)
    return paths * len(layout.order) if stored <= MOST_STORED else math.inf


def quadrature(layout: Layout, nodes: int, adaptive: bool) -> Rule:
    """A product of Gauss-Hermite rules, one for each effect in a row."""
    hierarchy, dimensions = layout.hierarchy(), layout.width
    if hierarchy is None:
        raise InputError(
            "Quadrature needs groups that are nested in one another, and these effects are "
            "crossed or follow a time series. Use the default method, 'auto', or 'glis'."
        )
    if quadrature_cost(layout, nodes) > MOST_EVALUATIONS:
        raise InputError(
            f"A grid of {nodes}^{dimensions} points for each of {len(layout.order):,} rows is too "
            "large to finish. Use fewer nodes, the default method or 'glis'."
        )
    abscissas, log_weights = _gauss_hermite(nodes)
    size, used, above = layout.block_effects[-1], 0, None
    column, node, parent, choices, stride, table = np.full((6, size), -1)
    tables = np.zeros((len(hierarchy), nodes ** max(f.effects.shape[1] for f in hierarchy)))
    for depth, factor in enumerate(hierarchy):
        width, own = factor.effects.shape[1], factor.effects[:, 0]
        column[factor.effects], node[factor.effects] = used + np.arange(width), own[:, None]
        used += width
        choices[own], stride[own], table[own] = nodes**width, nodes ** (dimensions - used), depth
        tables[depth, : nodes**width] = _grid(log_weights, width).sum(axis=1)
        if above is not None:
            parent[own[factor.level]] = above
        above = own[factor.level]
    assert above is not None
    tree = (column, node, layout.sort(above), parent, choices, stride, table)
    points = Points(_grid(abscissas, dimensions), False, *tree, tables)
    return Rule(points, standard=not adaptive)


def _grid(values: Floats, dimensions: int) -> Floats:
    """Every combination, with the last dimension changing fastest."""
    places = len(values) ** np.arange(dimensions - 1, -1, -1)
    return values[np.arange(len(values) ** dimensions)[:, None] // places % len(values)]


@cache
def _gauss_hermite(nodes: int) -> tuple[Floats, Floats]:
    """The weights leave out the normal density, which is part of the integrand."""
    abscissas, weights = roots_hermitenorm(nodes)
    return abscissas, np.log(weights) + abscissas**2 / 2 - math.log(2 * math.pi) / 2


def importance_sampler(
    layout: Layout,
    draws: int,
    dispersion: float | None,
    control_variate: bool,
    antithetic: bool,
    df: float | None,
    seed: int,
) -> Rule:
    """Brinch's equations (23) to (27). Each block gets its own draws."""
    size, dimension = len(layout.effect_block), layout.block_sizes
    independent = (draws + 1) // 2 if antithetic else draws
    _check_draws(layout, draws, independent)
    # Excess dispersion costs a factor of about exp(2 q (r - 1)^2) in variance, in q dimensions.
    spread = (
        np.minimum(1 + 0.5 / np.sqrt(dimension), _WIDEST)
        if dispersion is None
        else np.full(layout.blocks, dispersion)
    )
    rng, starts = np.random.default_rng(seed), layout.block_effects[:-1]
    values = rng.standard_normal((independent, size))
    if df is not None:
        values *= np.sqrt(df / rng.chisquare(df, (independent, layout.blocks)))[
            :, layout.effect_block
        ]
    squares = np.add.reduceat(values**2, starts, axis=1)
    # The log of the proposal's density over (2 pi)^(-q/2), which the effects' own prior leaves out.
    log_density = -squares / 2
    if df is not None:
        log_density = (
            gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * math.log(df / 2)
        )
        log_density = log_density - (df + dimension) / 2 * np.log1p(squares / df)
    copies = 1 + antithetic
    log_weight = dimension * np.log(spread) - log_density - math.log(independent * copies)
    gaussian = np.exp(log_weight - spread**2 * squares / 2)
    log_weight, gaussian = (np.repeat(table.T, copies, axis=1) for table in (log_weight, gaussian))

    points = _whole_blocks(layout, values * spread[layout.effect_block], antithetic, log_weight)
    return Rule(points, gaussian if control_variate else None)


def prior_sampler(layout: Layout, draws: int, sobol: bool, seed: int) -> Rule:
    """Calzolari, Mealli and Rampichini's (3.3), for blocks that are single groups."""
    _check_draws(layout, draws, draws)
    rng, shape = np.random.default_rng(seed), (layout.blocks, draws, layout.block_sizes[0])
    if sobol:
        from scipy.stats import qmc  # slow to import

        # Each group takes the next stretch of one sequence, so their errors tend to cancel too.
        sequence = qmc.Sobol(shape[2], bits=52, rng=rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            values = ndtri(sequence.random(layout.blocks * draws) + 2.0**-53).reshape(shape)
    else:
        values = rng.standard_normal(shape)
    log_weight = (values**2).sum(axis=2) / 2 - math.log(draws)  # cancels the integrand's prior
    by_draw = np.ascontiguousarray(values.transpose(1, 0, 2)).reshape(draws, -1)
    return Rule(_whole_blocks(layout, by_draw, False, log_weight), standard=True)


def _check_draws(layout: Layout, draws: int, independent: int) -> None:
    size = len(layout.effect_block)
    if independent * size > MOST_STORED or draws * len(layout.order) > MOST_EVALUATIONS:
        raise InputError(
            f"{draws:,} draws of {size:,} effects in {len(layout.order):,} rows are too many to "
            "finish. Use fewer draws, or method 'laplace'."
        )


def _whole_blocks(layout: Layout, values: Floats, mirrored: bool, log_weight: Floats) -> Points:
    """Points that each give a value to every effect, so that a block is its tree's only node."""
    size, starts = len(layout.effect_block), layout.block_effects[:-1]
    every = np.ones(size, dtype=np.int64)
    nodes = (np.arange(size), starts[layout.effect_block], starts[layout.row_block], -every)
    choices = every * log_weight.shape[1]
    return Points(values, mirrored, *nodes, choices, every, layout.effect_block, log_weight)

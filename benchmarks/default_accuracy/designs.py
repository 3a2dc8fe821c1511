"""The designs, and one sample of each.

There are 26 designs for each of four families and three structures. Within such a cell the
settings form a Latin hypercube, so every cell reaches both ends of every range:

- 300 to 30,000 rows, skewed to the smaller on a log scale;
- 2% to 50% events (nonzero outcomes), and 2 to 20 rows to a group, both log-uniform; in a third of
  the designs those sizes are only averages;
- standard deviations from 0 to 4, about one in nine exactly 0. That of a series is the marginal
  one. Those of a Poisson design are shrunk to a total of 4, where counts already reach millions;
- crossed: h has from 8 levels to as many as g, and at most 1,000. Four designs of each family add a
  third factor or an independent slope;
- nested: 2 to 30 groups b in each of at least 8 groups a;
- serial: phi from -0.5 to 0.95. Some series have two rows to a time, and three designs of each
  family are one long series.

To look at one, with this folder on the path: ``pc.fit(d.formula, d.table(), family=d.family)`` for
``d = DESIGNS[17]``.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

SEED = 20_081
FAMILIES = ("logit", "probit", "cloglog", "poisson")
STRUCTURES = ("crossed", "nested", "serial")
IN_A_CELL = 26
SLOPE = 0.5

# For each layout, its random terms and the parameters that they add.
LAYOUTS = {
    "two factors": ("(1|g) + (1|h)", ("sd(1|g)", "sd(1|h)")),
    "three factors": ("(1|g) + (1|h) + (1|k)", ("sd(1|g)", "sd(1|h)", "sd(1|k)")),
    "slope": ("(1|g) + (1|h) + (0 + x|h)", ("sd(1|g)", "sd(1|h)", "sd(x|h)")),
    "nested": ("(1|a/b)", ("sd(1|a:b)", "sd(1|a)")),
    "many series": ("ar1(t|g)", ("sd(ar1)", "phi(ar1)")),
    "one series": ("ar1(t)", ("sd(ar1)", "phi(ar1)")),
}


@dataclass(frozen=True)
class Design:
    """The settings of one sample."""

    number: int
    structure: str
    family: str
    layout: str
    rows: int
    events: float
    group_size: int  # rows to a level of g, or of b
    balanced: bool
    sds: tuple[float, ...]
    levels: int = 0  # of h, or of a
    phi: float = 0.0
    rows_to_a_time: int = 1

    @property
    def formula(self) -> str:
        return f"y ~ x + {LAYOUTS[self.layout][0]}"

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, as a fit labels them."""
        return ("Intercept", "x", *LAYOUTS[self.layout][1])

    def table(self) -> pd.DataFrame:
        """The sample, sorted by its smallest groups and by time."""
        return self.sample()[0]

    def sample(self) -> tuple[pd.DataFrame, float]:
        """The sample, and the intercept that gives its effects the expected share of events."""
        rng = np.random.default_rng([SEED, self.number])
        groups = self._groups(rng)
        # A quarter of the regressor's variance lies between groups.
        x = rng.normal(0, 0.5, self.rows)[groups] + rng.normal(0, math.sqrt(0.75), self.rows)
        x = x.round(4)
        if self.structure == "crossed":
            columns, effects = self._crossed(rng, groups, x)
        elif self.structure == "nested":
            columns, effects = self._nested(rng, groups)
        else:
            columns, effects = self._serial(rng, groups)
        index = SLOPE * x + effects
        intercept = optimize.brentq(
            lambda value: _chance(self.family, value + index).mean() - self.events, -60, 60
        )
        if self.family == "poisson":
            y = rng.poisson(np.exp(intercept + index))
        else:
            y = (rng.random(self.rows) < _chance(self.family, intercept + index)).astype(np.int64)
        return pd.DataFrame({"y": y, "x": x, **columns}), intercept

    def _groups(self, rng: np.random.Generator) -> np.ndarray:
        if self.layout == "one series":
            return np.arange(self.rows) // self.rows_to_a_time
        if self.balanced:
            return np.arange(self.rows) // self.group_size
        sizes = 1 + rng.negative_binomial(2, 2 / (self.group_size + 1), self.rows)
        return np.repeat(np.arange(self.rows), sizes)[: self.rows]

    def _second_factor(self, rng: np.random.Generator, members: int) -> np.ndarray:
        if self.balanced:
            return rng.permutation(members) % self.levels
        return rng.choice(self.levels, members, p=rng.dirichlet(np.full(self.levels, 2.0)))

    def _crossed(
        self, rng: np.random.Generator, g: np.ndarray, x: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        h = self._second_factor(rng, self.rows)
        columns = {"g": g, "h": h}
        effects = _effects(rng, self.sds[0], g) + _effects(rng, self.sds[1], h)
        if self.layout == "three factors":
            columns["k"] = rng.integers(20, size=self.rows)
            effects += _effects(rng, self.sds[2], columns["k"])
        if self.layout == "slope":
            effects += x * _effects(rng, self.sds[2], h)
        return columns, effects

    def _nested(
        self, rng: np.random.Generator, b: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        a = np.sort(self._second_factor(rng, b[-1] + 1))[b]
        return {"a": a, "b": b}, _effects(rng, self.sds[0], b) + _effects(rng, self.sds[1], a)

    def _serial(
        self, rng: np.random.Generator, groups: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        g = np.zeros_like(groups) if self.layout == "one series" else groups
        place = np.arange(self.rows) - np.searchsorted(g, g)
        t = place // self.rows_to_a_time
        state = rng.normal(size=self.rows)
        for row in np.flatnonzero(place):
            if t[row] == t[row - 1]:
                state[row] = state[row - 1]
            else:
                state[row] = self.phi * state[row - 1] + math.sqrt(1 - self.phi**2) * state[row]
        return {"g": g, "t": t}, self.sds[0] * state


def checksum(table: pd.DataFrame) -> str:
    """Tells whether a stored result belongs to this sample."""
    whole = np.rint(table.to_numpy(float) * 1e4).astype("<i8")
    return hashlib.sha256(whole.tobytes()).hexdigest()[:12]


def _effects(rng: np.random.Generator, sd: float, levels: np.ndarray) -> np.ndarray:
    return sd * rng.normal(size=levels.max() + 1)[levels]


def _chance(family: str, index: np.ndarray) -> np.ndarray:
    """The probability of a nonzero outcome."""
    if family == "logit":
        return special.expit(index)
    if family == "probit":
        return special.ndtr(index)
    return -np.expm1(-np.exp(index))


def _log_uniform(low: float, high: float, position: float) -> float:
    return low * (high / low) ** position


def _design(number: int, structure: str, family: str, place: int, point: np.ndarray) -> Design:
    """The design at a point of the unit cube. Its place in the cell decides the layout."""
    size, events, group, first_sd, second_sd, third_sd, shape = point.tolist()
    rows = round(_log_uniform(300, 30_000, size**1.6))
    group_size = round(_log_uniform(2, 20, group))
    groups = rows // group_size
    balanced = place % 3 != 2
    sds = [max(0.0, (position - 0.1) / 0.9 * 4) for position in (first_sd, second_sd)]
    if structure == "crossed":
        layout = {3: "three factors", 4: "slope"}.get(place % 13, "two factors")
        if layout != "two factors":
            sds.append(1.5 * third_sd)
        # The last fifth of the range is as fine a factor as there can be.
        settings = {"levels": round(_log_uniform(8, min(groups, 1000), min(1, shape / 0.8)))}
    elif structure == "nested":
        layout = "nested"
        settings = {"levels": max(8, round(groups / _log_uniform(2, 30, shape)))}
    else:
        layout = "one series" if place % 9 == 4 else "many series"
        sds = sds[:1]
        # An autoregression needs three times, so series of two rows vary about that length.
        balanced = balanced and group_size > 2
        settings = {"phi": round(0.95 - 1.45 * shape**1.6, 2)}
        if layout == "one series":
            settings["rows_to_a_time"] = 1 if place == 4 else group_size
        elif place % 3 == 1 and group_size >= 6:
            settings["rows_to_a_time"] = 2
    if family == "poisson":
        sds = [sd * 4 / max(4, math.hypot(*sds)) for sd in sds]
    return Design(
        number,
        structure,
        family,
        layout,
        rows,
        events=round(_log_uniform(0.02, 0.5, events), 3),
        group_size=group_size,
        balanced=balanced,
        sds=tuple(round(sd, 2) for sd in sds),
        **settings,
    )


def _all_designs() -> tuple[Design, ...]:
    """Numbered so that every twelve in a row hold each family and structure."""
    rng = np.random.default_rng(SEED)
    cells = [(structure, family) for family in FAMILIES for structure in STRUCTURES]
    ladder = np.tile(np.linspace(0, 1, IN_A_CELL), (7, 1))
    points = {cell: rng.permuted(ladder, axis=1).T for cell in cells}
    return tuple(
        _design(place * len(cells) + offset, *cell, place, points[cell][place])
        for place in range(IN_A_CELL)
        for offset, cell in enumerate(cells)
    )


DESIGNS = _all_designs()

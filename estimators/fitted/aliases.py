"""The combinations of columns on which the fitted rows are silent, and what depends on them.

A dropped column is a combination of the kept ones and the effects. Any multiple of that difference
could be added to the coefficients without changing the fit, so whatever it would change is not
identified. The same holds for a margin that the effects absorb, although nothing was dropped.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..data.runs import Runs
from ..errors import counted, warn_of_data
from ..fixed.effects import Effects
from ..numerics.scaling import standardize
from .design import Design, Margin

_ALIASED = 1e-5  # the share of a column's norm that may be left unexplained
_DERIVATIVE_ERROR = 1e-5
_ROUNDING = 1e-9


def common_intercept(size: int) -> Effects:
    """An intercept, as the effect of one unit that has all the rows."""
    none = np.arange(0)
    return Effects(Runs(np.array([0]), np.array([size])), np.ones(size), none, none)


class Aliases:
    """Matrices have the design's columns, and then any that the method added."""

    def __init__(
        self,
        design: Design,
        fitted: Floats,
        kept: Ints,
        dropped: Mapping[int, str],
        effects: Effects | None,
    ) -> None:
        """``fitted`` has the rows that inform the fit. ``dropped`` names columns by position."""
        self._dropped = dropped
        self._reasons: list[str] = []
        if not (dropped or design.margins):
            return
        self._fitted = fitted
        self._effects = effects and replace(effects, weights=np.ones(len(fitted)))
        centred, self._scale = _standardize(fitted, effects)
        residuals = centred
        if self._effects is not None and len(self._effects.free):
            residuals = self._effects.residuals(self._effects.weights, centred)
        self._factor = np.asarray(np.linalg.qr(residuals, mode="r"))
        self._norms = np.linalg.norm(centred, axis=0)
        self._norms[self._norms == 0] = 1.0

        found = []
        self._dropped = dict(dropped)
        for j, name in dropped.items():
            for direction in self._null_directions(np.array([j]), kept):
                del self._dropped[j]  # the rest were dropped for reasons of the method's own
                found.append(direction)
                self._reasons.append(
                    f"'{name}' was dropped from the fit, as {self._cause(direction, kept)}"
                )
        self._switches: dict[int, str] = {}  # by direction
        for margin in design.margins:
            for direction in self._absorbed(design, margin, kept):
                if _only_switches_dummies(design, margin):
                    self._switches[len(found)] = margin.name
                found.append(direction)
                self._reasons.append(
                    f"the main effect of '{margin.name}' is unknown, as "
                    f"{self._cause(direction, kept)}"
                )
        self._directions = np.reshape(found, (len(found), fitted.shape[1])).T
        self._noise = 10 * np.abs(residuals @ self._directions).max(axis=0)
        self._by_period = self._time_part(centred @ self._directions)

    def obstacle(self, moves: Floats, average: Floats | None = None) -> str | None:
        """Why the effect of moving the fitted rows' columns so is not identified, if it is not.

        With a linear mean only the ``average`` move matters, which has these weights.
        """
        if self._reasons:
            scaled = moves / self._scale
            gap = scaled @ self._directions
            size = np.abs(scaled) @ np.abs(self._directions)
            if average is not None:
                gap = average[None] @ gap
                size = average[None] @ size
            allowed = (_DERIVATIVE_ERROR + self._noise) * size + _ROUNDING * size.max(axis=0)
            if (broken := (np.abs(gap) > allowed).any(axis=0)).any():
                return self._reasons[int(broken.argmax())]
        for j, name in self._dropped.items():
            if moves[:, j].any():
                return f"'{name}' was dropped from the fit"
        return None

    def outside(
        self, matrix: Floats, unit: Ints | int = 0, period: Ints | None = None
    ) -> tuple[Bools, str]:
        """The new rows whose predictor is not identified, and why. Codes are the effects' own.

        Rows that only switch a product of dummies keep their predictor, with a warning.
        """
        if not self._reasons:
            return np.zeros(len(matrix), dtype=np.bool_), ""
        scaled = matrix / self._scale
        magnitude = np.abs(scaled) @ np.abs(self._directions)
        expected: Floats | float = 0.0
        if self._effects is not None:  # a fitted row of the same unit stands in for its effect
            anchor = self._effects.runs.first[unit]
            scaled = (matrix - self._fitted[anchor]) / self._scale
            if period is not None:
                expected = self._by_period[period] - self._by_period[self._effects.period[anchor]]
        size = np.abs(scaled) @ np.abs(self._directions)
        allowed = self._noise * (1 + size) + _ROUNDING * (1e-3 + size + 1e-4 * magnitude)
        broken = np.abs(scaled @ self._directions - expected) > allowed
        switched = broken[:, list(self._switches)]
        broken[:, list(self._switches)] = False
        outside = broken.any(axis=1)
        for name, rows in zip(self._switches.values(), switched.T, strict=True):
            if count := int(np.count_nonzero(rows & ~outside)):
                warn_of_data(
                    f"'{name}' was changed in {counted(count, 'row')}. Their predictions switch "
                    "its interactions only, since its main effect is absorbed and stays as fitted."
                )
        return outside, self._reasons[broken.any(axis=0).argmax()]

    def _absorbed(self, design: Design, margin: Margin, kept: Ints) -> Iterator[Floats]:
        """The directions in which effects, dummies or other terms stand in for a margin.

        In a + b + log(c) with c = a + b, the form of the terms tells them apart, so that does not
        count. But x:c changes by a multiple of c with the origin of x, which a and b make up for.
        """
        terms = [pair for variable in margin.variables for pair in design.terms_of(variable)]
        interacts = any(len(set(term.variables)) > 1 for term, _ in terms)
        others = np.setdiff1d(kept, [j for _, columns in terms for j in columns])
        for direction in self._null_directions(np.r_[margin.columns], others):
            partners = self._fitted[:, others[direction[others] != 0]]
            by_effects = np.ptp(self._fitted @ (direction / self._scale)) > 100 * _ALIASED
            if interacts or by_effects or np.isin(partners, (0, 1)).all():
                yield direction

    def _null_directions(self, columns: Ints, basis: Ints) -> Iterator[Floats]:
        """The combinations of ``columns`` that the effects and the ``basis`` explain."""
        targets = self._factor[:, columns] / self._norms[columns]
        slopes = np.linalg.lstsq(self._factor[:, basis], targets)[0]
        _, singular, vectors = np.linalg.svd(targets - self._factor[:, basis] @ slopes)
        left = np.pad(singular, (0, len(columns) - len(singular)))
        for vector, error in zip(vectors[left < _ALIASED], left[left < _ALIASED], strict=True):
            direction = np.zeros(len(self._norms))
            direction[columns] = vector / self._norms[columns]
            direction[basis] = -slopes @ vector
            direction /= np.abs(direction).max()
            direction[np.abs(direction) < max(_ROUNDING, 10 * error)] = 0.0
            yield direction

    def _cause(self, direction: Floats, kept: Ints) -> str:
        if direction[kept].any() or self._effects is None:
            return "it is collinear with other terms"
        if self._effects.periods:
            return "the unit and time effects absorb it"
        if len(self._effects.runs.first) > 1:
            return "the unit effects absorb it"
        return "it does not vary"

    def _time_part(self, centred: Floats) -> Floats:
        """The time effects in each of these combinations: (period, direction)."""
        effects = self._effects
        every = np.zeros((effects.periods if effects else 0, centred.shape[1]))
        if effects is not None and len(effects.free) and centred.size:
            moments = effects.by_period(np.ascontiguousarray(centred))[effects.free]
            information = effects.time_information(effects.weights)
            every[effects.free] = np.linalg.solve(information, moments)
        return every


def _only_switches_dummies(design: Design, margin: Margin) -> bool:
    """Whether it is a dummy that enters only in products of dummies, as in treated:post.

    Such a product marks a treatment, and its zero is no arbitrary origin as that of x:female is.
    """
    columns = [j for one in margin.variables for _, some in design.terms_of(one) for j in some]
    return bool(np.isin(design.observed[:, np.r_[margin.columns, columns]], (0, 1)).all())


def _standardize(matrix: Floats, effects: Effects | None) -> tuple[Floats, Floats]:
    """Columns less their units' means, on a scale of one, and what they were divided by."""
    largest = np.abs(matrix).max(axis=0)
    largest[largest == 0] = 1.0
    if effects is None:
        return matrix / largest, largest
    centred, scale = standardize(matrix, *effects.runs)
    extent = np.ptp(matrix, axis=0)
    between = np.where(extent > _ROUNDING * largest, extent, largest)
    return centred, np.where(centred.any(axis=0), scale, between)

"""The variance parameters: as the optimiser moves them, and as users read them.

A term's effects are ``basis @ root @ u``, with u standardised. The entries of the triangular root
are free to take any sign, so a variance of zero is an ordinary point at which the search can stop.
The basis centres and scales the term's regressors.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..data.groups import CodedTerm
from ..data.panel import Panel
from ..data.random_terms import SERIES
from ..errors import InputError
from ..roles import Parameter, Role

MOST_LISTED = 30
"""A term with more effects has thousands of correlations, which are shown only as a matrix."""
_START = {"correlated": 0.7, "independent": 0.7, "ar1": 0.6, "rw": 0.3}
_START_PERSISTENCE = 1.0  # as atanh(phi)
_ROUNDING = 1e-9
_ALMOST_ONE = 1 - 1e-8
"""The highest correlation between neighbouring states that floating point can work with."""


@dataclass(frozen=True)
class TermVariance:
    term: CodedTerm
    slots: slice  # of a row's effects, and of the random design's columns
    basis: Floats
    parameter: Ints  # (column, slot): which parameter fills each entry of the root, or -1

    def root(self, parameters: Floats) -> Floats:
        return np.where(self.parameter < 0, 0.0, parameters[..., self.parameter])

    def loading(self, parameters: Floats) -> Floats:
        """From standardised effects to those on the term's own regressors."""
        return self.basis @ self.root(parameters)


def _triangular_root(covariance: Floats) -> Floats:
    """A pivot at rounding level counts as zero, and so leaves its column of the root empty."""
    root, left = np.zeros_like(covariance), covariance.copy()
    for j in range(len(root)):
        if left[j, j] > _ROUNDING * covariance[j, j] + _ROUNDING**2:
            root[j:, j] = left[j:, j] / np.sqrt(left[j, j])
            left -= np.outer(root[:, j], root[:, j])
    return root


def _lists_correlations(term: CodedTerm, shared: bool) -> bool:
    return term.kind == "correlated" and not shared and len(term.names) <= MOST_LISTED


def variance_parameters(panel: Panel, shared: bool) -> list[Parameter]:
    found = []
    for term in panel.terms:
        if term.kind in SERIES:
            found.append(Parameter(f"sd({term.kind})", Role.SD))
            if term.kind == "ar1":
                found.append(Parameter("phi(ar1)", Role.PERSISTENCE, ("sd(ar1)",)))
            continue
        spreads = [f"sd({name}|{term.group})" for name in term.names]
        found += [Parameter(name, Role.SD) for name in spreads]
        if _lists_correlations(term, shared):
            pairs = zip(combinations(term.names, 2), combinations(spreads, 2), strict=True)
            found += [
                Parameter(f"cor({a},{b}|{term.group})", Role.CORRELATION, both)
                for (a, b), both in pairs
            ]
    names = [one.name for one in found]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two random terms would both give the parameter '{twice}'.")
    if panel.initial is not None:
        found.append(Parameter("initial(effect)", Role.LOADING, (names[0],)))
    return found


class Variances:
    """With ``shared``, all effects outside state-space terms are independent with one variance."""

    def __init__(self, panel: Panel, shared: bool) -> None:
        assert panel.random is not None
        self._shared = shared
        self._panel = panel
        self._start: list[float] = []
        self._common = self._add(_START["independent"]) if shared else -1
        if shared:
            grouped = [term.kind not in SERIES for term in panel.terms for _ in term.names]
            self._common_scale = np.sqrt((panel.random**2).mean(axis=0)[grouped].max(initial=0.0))
        self.persistence: int | None = None
        self.terms, designs, used = [], [], 0
        for term in panel.terms:
            slots = slice(used, used + len(term.names))
            used, raw = slots.stop, panel.random[:, slots]
            basis, parameter = self._basis(term, raw, panel.frequencies()), self._allocate(term)
            self.terms.append(TermVariance(term, slots, basis, parameter))
            designs.append(raw * basis if len(basis) == 1 else raw @ basis)
        self.design = np.hstack(designs) if len(designs) > 1 else designs[0]
        self._initial = None
        if panel.initial is not None:  # the one effect has another loading in the initial rows
            self._initial = self._add(_START["independent"])
            self.design = np.column_stack([~panel.initial, panel.initial]).astype(np.float64)
        entries = [
            (one.slots.start + i, one.slots.start + j, one.parameter[i, j])
            for one in self.terms
            for i, j in np.argwhere(one.parameter >= 0)
        ]
        self.entries = np.array(
            entries + ([] if self._initial is None else [(1, 0, self._initial)])
        )
        """Each free entry of the whole root: its column, its slot and its parameter."""
        self._places = self.entries[:, 0] * used + self.entries[:, 1]
        self._sources = self.entries[:, 2].copy()
        self.diagonal = np.array(
            sorted({j for one in self.terms for j in one.parameter.diagonal()})
        )

    @property
    def start(self) -> Floats:
        return np.array(self._start)

    def root(self, parameters: Floats) -> Floats:
        root = np.zeros((self.design.shape[1], self.terms[-1].slots.stop))
        root.put(self._places, parameters.take(self._sources))
        return root

    def upright(self, parameters: Floats) -> Floats:
        """The same covariances with no negative diagonal, whichever signs a search ended on."""
        root, turned = self.root(parameters), parameters.copy()
        turned[self._sources] = (root * np.where(root.diagonal() < 0, -1, 1)).take(self._places)
        return turned

    def from_covariance(self, covariance: Floats) -> Floats:
        """The parameters for which ``root @ root.T`` is ``covariance``, which may be singular."""
        return self.from_root(_triangular_root(covariance))

    def from_root(self, root: Floats) -> Floats:
        parameters = np.empty(len(self._start))
        column, slot, parameter = self.entries.T
        parameters[parameter] = root[column, slot]
        return parameters

    def table(self) -> Ints:
        """For each pair of effects, the parameter at their place in the root, or -1."""
        table = np.full((self.design.shape[1],) * 2, -1)
        column, slot, parameter = self.entries.T
        table[column, slot] = table[slot, column] = parameter
        return table

    def correlated_pairs(self) -> Bools:
        """For each pair of different effects, whether their correlation is a parameter."""
        table = self.table()
        return (table >= 0) & ~np.eye(len(table), dtype=bool)

    @property
    def autoregression(self) -> int:
        """The parameter that scales it."""
        return next(int(one.parameter[0, 0]) for one in self.terms if one.term.kind == "ar1")

    def phi(self, parameters: Floats) -> float:
        return 0.0 if self.persistence is None else np.tanh(parameters[self.persistence])

    @cached_property
    def _spacing(self) -> tuple[float, int]:
        """The usual number of periods between an autoregression's states, and from end to end."""
        panel = self._panel
        assert panel.groups is not None and panel.steps is not None
        j = [term.kind for term in panel.terms].index("ar1")
        span = int(panel.steps[:, j].max()) + 1
        states = np.unique(panel.groups[:, j] * span + panel.steps[:, j])
        return float(np.median(np.diff(states)[np.diff(states // span) == 0])), span

    @property
    def series_length(self) -> float:
        """The autoregression's extent, in units of the usual gap between its states."""
        gap, span = self._spacing
        return span / gap

    def working_phi(self, correlation: Floats) -> Floats:
        """The values of atanh(phi) that give these correlations over the usual gap."""
        phi = np.minimum(np.abs(correlation) ** (1 / self._spacing[0]), 1 - 1e-15)
        return np.asarray(np.sign(correlation) * np.arctanh(phi))

    @cached_property
    def unit_root(self) -> float:
        """The value of atanh(phi) that stands for phi = 1."""
        return float(self.working_phi(np.array(_ALMOST_ONE)))

    def at_unit_root(self, working: Floats) -> Bools:
        """Whether values of atanh(phi) are at either end, give or take a step of differencing."""
        return np.abs(working) > self.unit_root - 0.01

    def weak_pivots(self, parameters: Floats, small: float) -> list[int]:
        """The small entries on the root's diagonal that have larger ones under them."""
        return [
            int(one.parameter[j, j])
            for one in self.terms
            if len(one.basis) > 1
            for j, column in enumerate(np.abs(one.root(parameters)).T[:-1])
            if column[j] < min(small, column[j + 1 :].max())
        ]

    def without_pivots(self, parameters: Floats, pivots: list[int]) -> Floats:
        """With these at zero, and what was under them moved to the root's later columns."""
        parameters = parameters.copy()
        parameters[pivots] = 0.0
        root = self.root(parameters)
        parameters[self._sources] = _triangular_root(root @ root.T).take(self._places)
        return parameters

    def report(self, parameters: Floats, unit: float) -> Floats:
        """The values of ``variance_parameters`` at several points, a row for each.

        What a variance of zero leaves undefined is NaN.
        """
        values = []
        with np.errstate(all="ignore"):
            for one in self.terms:
                loading = one.loading(parameters)
                spread = np.sqrt((loading * loading).sum(axis=2))
                if one.term.kind == "ar1":
                    working = parameters[:, self.persistence, None]
                    phi = np.where(self.at_unit_root(working), np.sign(working), np.tanh(working))
                    values += [unit * spread * np.sqrt(1 - phi**2), np.where(spread, phi, np.nan)]
                    continue
                values.append(unit * spread)
                if len(one.basis) > 1 and _lists_correlations(one.term, self._shared):
                    a, b = np.array(list(combinations(range(len(one.basis)), 2))).T
                    covariance = (loading @ loading.mT)[:, a, b]
                    values.append((covariance / (spread[:, a] * spread[:, b])).clip(-1, 1))
            if self._initial is not None:
                own, other = parameters[:, [self._initial]], parameters[:, self.diagonal[:1]]
                values.append(np.where(other, own / other, np.nan))
        return np.concatenate(values, axis=1)

    def _add(self, start: float) -> int:
        self._start.append(start)
        return len(self._start) - 1

    def _allocate(self, term: CodedTerm) -> Ints:
        size = len(term.names)
        parameter = np.full((size, size), -1)
        for i in range(size):
            common = self._shared and term.kind not in SERIES
            parameter[i, i] = (
                self._common if common else self._add(_START[term.kind] / (1 + (i > 0)))
            )
            if term.kind == "correlated" and not common:
                parameter[i, :i] = [self._add(0.0) for _ in range(i)]
        if term.kind == "ar1":
            self.persistence = self._add(_START_PERSISTENCE)
        return parameter

    def _basis(self, term: CodedTerm, raw: Floats, weights: Floats) -> Floats:
        shares = self._shared and term.kind not in SERIES
        if len(term.names) == 1 and not shares and (raw == 1).all():
            return np.ones((1, 1))
        basis, weights = np.eye(raw.shape[1]), weights / weights.sum()
        if term.kind == "correlated" and term.intercept and not self._shared:
            basis[0, 1:] = -(weights @ raw[:, 1:])
        scale = np.sqrt(weights @ (raw @ basis) ** 2)
        if (constant := scale <= 1e-12 * np.abs(raw.T, order="C").max(axis=1)).any():
            name = term.names[int(constant.argmax())]
            raise InputError(f"The random slope of '{name}' cannot be estimated: it does not vary.")
        return np.asarray(basis / (self._common_scale if shares else scale))

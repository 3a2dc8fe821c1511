"""Whether one fit's random effects are a case of another's, and on how many bounds that lies.

The covariance matrix V of the rows' total effects is linear in the terms' variances and
covariances. It is too large to form, but its quadratic forms u'Vu at a few random u identify it. So
the full model's parameters for a typical V of the restricted one come from least squares. The
models are nested if those fit exactly, and are ones that the full model allows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from ..arrays import Floats, Ints
from ..data.random_terms import SERIES
from ..errors import InputError
from .fits import Sample

_SPARE_PROBES = 12
_TYPICAL_PHI = 0.8377  # any value will do that is not special
_MISFIT = 1e-7
_ZERO = 1e-6


class Reduction(NamedTuple):
    parameters: int  # how many fewer the restricted model has
    bounded: int  # how many of the full model's it puts on a bound


@dataclass(frozen=True)
class Effects:
    """For each level, effects on the columns of ``design``."""

    level: Ints
    design: Floats
    distance: Ints | None = None  # (level,): in a series, the periods since the state before
    walks: bool = False

    def form(self, probe: Floats, phi: float) -> Floats:
        """The matrix A for which u'Vu is the sum of A times the effects' covariance matrix."""
        sums = np.array([np.bincount(self.level, column * probe) for column in self.design.T])
        if self.distance is None:
            return np.asarray(sums @ sums.T)
        decay = np.where(self.distance > 0, (1.0 if self.walks else phi) ** self.distance, 0.0)
        bands = [np.ones(len(decay)), np.append(-decay[1:], 0.0)]
        running = solve_banded((1, 0), bands, sums.T)
        if self.walks:  # each step moves all states on one side of it
            return np.asarray(running[:-1].T @ (self.distance[1:, None] * running[:-1]))
        return np.asarray(2 * sums @ running - sums @ sums.T)


@dataclass(frozen=True)
class Component:
    """Effects with one free covariance matrix, of at most this ``rank``."""

    parts: tuple[Effects, ...]  # several if they share a variance
    rank: int

    @property
    def size(self) -> int:
        return int(self.parts[0].design.shape[1])

    @property
    def has_phi(self) -> bool:
        return self.parts[0].distance is not None and not self.parts[0].walks

    def forms(self, probes: int, phi: float) -> Floats:
        """(probe, effect, effect). The same seed gives every component the same probes."""
        rng, rows = np.random.default_rng(0), len(self.parts[0].level)
        draws = (rng.standard_normal(rows) for _ in range(probes))
        forms = np.array([sum(part.form(u, phi) for part in self.parts) for u in draws])
        return np.asarray(forms / np.trace(forms, axis1=1, axis2=2).mean())


def reduction(full: Sample, restricted: Sample, match: Ints) -> Reduction:
    """Raises ``InputError`` unless the random terms are nested."""
    larger, smaller = _components(full, np.arange(len(match))), _components(restricted, match)
    if not (larger or smaller):
        return Reduction(0, 0)
    probes = _SPARE_PROBES + sum(one.size * (one.size + 1) // 2 for one in (*larger, *smaller))
    typical = 1 - (1 - _TYPICAL_PHI) / _usual_gap([*larger, *smaller])
    large_forms = [one.forms(probes, typical) for one in larger]
    small_forms = [one.forms(probes, typical) for one in smaller]
    targets = _targets(smaller, small_forms, probes)
    fewer = _dimension(larger, large_forms) - _dimension(smaller, small_forms)

    # An autoregression may vanish, stay one, lose its memory, or never change.
    choices = (None, typical, 0.0, 1.0, -1.0) if any(one.has_phi for one in larger) else (None,)
    for phi in choices:
        forms = [
            form if not one.has_phi else 0 * form if phi is None else one.forms(probes, phi)
            for one, form in zip(larger, large_forms, strict=True)
        ]
        zeros = _zero_variances(larger, forms, targets)
        if zeros is not None:
            return Reduction(fewer, min(zeros + int(phi in (1.0, -1.0)), max(fewer, 0)))
    raise InputError(
        "The models are not nested: the restricted one's random effects are no special case of "
        "the other's."
    )


def _components(sample: Sample, order: Ints) -> list[Component]:
    panel, components, sharing = sample.panel, [], []
    used = 0
    for j, term in enumerate(panel.terms):
        assert panel.groups is not None and panel.steps is not None and panel.random is not None
        level = np.unique(panel.groups[order, j], return_inverse=True)[1]
        design = panel.random[order, used : used + len(term.names)]
        used += len(term.names)
        if term.kind in SERIES:
            states = _states(level, panel.steps[order, j], term.kind == "rw")
            components.append(Component((states,), 1))
        elif panel.initial is not None:  # one effect, with two loadings
            design = np.column_stack([~panel.initial, panel.initial])[order].astype(np.float64)
            components.append(Component((Effects(level, design),), 1))
        elif sample.fit.shared_variance:
            sharing += [Effects(level, column[:, None]) for column in design.T]
        elif term.kind == "independent":
            components += [Component((Effects(level, column[:, None]),), 1) for column in design.T]
        else:
            effects = Effects(level, np.linalg.qr(design)[0])
            components.append(Component((effects,), len(term.names)))
    return [*components, Component(tuple(sharing), 1)] if sharing else components


def _states(series: Ints, step: Ints, walks: bool) -> Effects:
    span = step.max() + 1
    keys, level = np.unique(series * span + step, return_inverse=True)
    distance = np.where(np.diff(keys // span, prepend=-1) == 0, np.diff(keys, prepend=0), 0)
    return Effects(level, np.ones((len(level), 1)), distance, walks)


def _usual_gap(components: list[Component]) -> float:
    distances = (one.parts[0].distance for one in components if one.has_phi)
    return max((float(np.median(d[d > 0])) for d in distances if d is not None), default=1.0)


def _targets(components: list[Component], forms: list[Floats], probes: int) -> Floats:
    """The forms of a typical V, and then of some at the edges of the model: (probe, V)."""
    rng, typical, edges = np.random.default_rng(1), np.zeros(probes), []
    for one, form in zip(components, forms, strict=True):
        axes = np.linalg.qr(rng.standard_normal((one.size, one.size)))[0][:, : one.rank]
        root = axes * rng.uniform(1, 2, one.rank)
        typical += np.tensordot(form, root @ root.T)
        edges += [form @ ray @ ray for ray in rng.standard_normal((8 * one.size - 7, one.size))]
    return np.column_stack([typical, *edges])


def _zero_variances(
    components: list[Component], forms: list[Floats], targets: Floats
) -> int | None:
    """How many principal variances are zero at the first target; None if any is out of reach."""
    design = _flattened(forms, len(targets))
    solution = np.asarray(np.linalg.lstsq(design, targets, rcond=1e-10)[0], np.float64)
    misfit = np.linalg.norm(design @ solution - targets, axis=0)
    if (misfit > _MISFIT * np.linalg.norm(targets, axis=0)).any():
        return None
    zeros, tiny = 0, _ZERO * np.abs(solution).max(axis=0, initial=0.0)[:, None]
    for one, matrices in zip(components, _unflattened(solution, components), strict=True):
        variances = np.linalg.eigvalsh(matrices)
        ranks = (variances > tiny).sum(axis=1)
        if (variances < -tiny).any() or ranks.max() > one.rank:
            return None
        zeros += one.rank - int(ranks[0])
    return zeros


def _dimension(components: list[Component], forms: list[Floats]) -> int:
    """The number of variance parameters that the data identify."""
    if not components:
        return 0
    linear = int(np.linalg.matrix_rank(_flattened(forms, len(forms[0])), rtol=1e-10))
    spare = (one.size - one.rank for one in components)
    return linear + sum(one.has_phi for one in components) - sum(k * (k + 1) // 2 for k in spare)


def _flattened(forms: list[Floats], probes: int) -> Floats:
    return np.hstack([np.empty((probes, 0)), *(form.reshape(probes, -1) for form in forms)])


def _unflattened(solution: Floats, components: list[Component]) -> Iterator[Floats]:
    """Each component's covariance matrices: (target, effect, effect)."""
    used = 0
    for one in components:
        yield solution[used : used + one.size**2].T.reshape(-1, one.size, one.size)
        used += one.size**2

"""Simple importance sampling, Brinch's (22): the effects are drawn once and then stay as they are.

A term's effects are ``root @ u``. For them to stay while the root moves, the standardised u must
move against it, by ``carry = root^-1 @ first root``. So this is the general likelihood at points
that are carried along, with the Jacobian of that map and its part in the gradient.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular

from ..arrays import Floats, Ints
from ..numerics.likelihood import invert
from ..numerics.quasi_newton import Climb, make_positive
from ..numerics.sparse import locate
from ..status import Status
from .adjoint import Adjoint
from .general import GeneralLikelihood
from .marginal import Marginal
from .mode import Integrand, Mode
from .rules import Rule, Value
from .search import settle
from .simulation_error import doubts, simulation_errors
from .strategies import Outcome
from .variances import TermVariance

_NOISY = 0.2
_NOISY_ERRORS = (
    "The simple sampler's standard errors are more than a fifth off the tilted sampler's. Use more "
    "draws, or leave 'tilted' out."
)
_NO_DENSITY = "On the boundary the effects have no density, so simple sampling does not exist."


class HeldTerm(NamedTuple):
    variance: TermVariance
    effects: Ints  # (level, dimension)
    first_root: Floats
    levels: Ints  # (block,): how many it has there


def without_tilting(marginal: Marginal, tilted: Outcome) -> Outcome:
    """Fit again with the draws left where they lie at the tilted estimate, as in section 5.1.4."""
    first = tilted.peak
    if first.status is Status.BOUNDARY:
        return tilted._replace(note=f"{tilted.note} {_NO_DENSITY}")
    if not first.status.converged:
        return tilted
    rule = simple_sampler(marginal, tilted.rule, first.point)
    assert rule.points is not None
    metric = make_positive(invert(first.inverse_information))
    peak = settle(marginal, rule, Climb(first.point, first.llf, metric, True, first.iterations))
    note = tilted.note.replace("tilted", "simple")
    if not peak.status.converged:
        return Outcome("glis", rule, peak, note)
    error = simulation_errors(marginal, rule, peak)
    cautions = (*tilted.cautions, *doubts(error, peak, len(rule.points.values)))
    ratios = np.sqrt(peak.inverse_information.diagonal() / first.inverse_information.diagonal())
    if np.abs(ratios - 1).max() > _NOISY:
        cautions += (_NOISY_ERRORS,)
    return Outcome("glis", rule, peak, note, tuple(dict.fromkeys(cautions)), error)


def simple_sampler(marginal: Marginal, tilted: Rule, centre: Floats) -> Rule:
    """The draws of ``tilted``, left where they lie at the working parameters ``centre``."""
    assert tilted.points is not None
    mode = marginal.general.mode(centre)
    pointer, row = marginal.layout.sparsity.pattern
    upper = csr_array((mode.factor, row.astype(np.int32), pointer.astype(np.int32)))
    deviations = spsolve_triangular(upper, tilted.points.values.T, lower=False).T
    points = tilted.points._replace(values=np.ascontiguousarray(deviations))
    return Rule(points, engine=HeldEffects(marginal, centre, mode))


class HeldEffects(GeneralLikelihood):
    """A rule's points are here the deviations from ``mode``, standardised as at ``centre``."""

    def __init__(self, marginal: Marginal, centre: Floats, mode: Mode) -> None:
        layout = marginal.layout
        super().__init__(marginal, layout)
        self._first_mode = mode
        self._held = []
        # A random walk's start comes last among the factors, and has no variance.
        for variance, factor in zip(marginal.variances.terms, layout.factors, strict=False):
            root = variance.root(centre[marginal.spread])
            levels = np.bincount(layout.effect_block[factor.effects[:, 0]], minlength=layout.blocks)
            self._held.append(HeldTerm(variance, factor.effects, root, levels))

    def by_block(
        self,
        rule: Rule,
        working: Floats,
        log_scale: Floats | None,
        gradient: bool,
        summed: bool = False,
    ) -> Value:
        assert rule.points is not None
        try:
            deviations = self._carried(rule.points.values, working)
        except np.linalg.LinAlgError:  # without a variance, the effects that were drawn cannot be
            lost = np.full(self._layout.blocks, np.nan)
            return Value(lost, lost, np.full((len(lost), len(working)), np.nan))
        moved = Rule(rule.points._replace(values=deviations), fixed=self._centre(working))
        return super().by_block(moved, working, log_scale, gradient, summed)

    def _carry(self, term: HeldTerm, working: Floats) -> Floats:
        root = term.variance.root(working[self._model.spread])
        return np.asarray(np.linalg.solve(root, term.first_root))

    def _carried(self, standardised: Floats, working: Floats) -> Floats:
        """The same effects, standardised by the roots of ``working``. They are the last axis."""
        carried = standardised.copy()
        for term in self._held:
            carry = self._carry(term, working)
            carried[..., term.effects] = np.tensordot(standardised[..., term.effects], carry.T, 1)
        return carried

    def _centre(self, working: Floats) -> Mode:
        log_determinant = self._first_mode.log_determinant.copy()
        for term in self._held:
            log_determinant -= term.levels * np.linalg.slogdet(self._carry(term, working))[1]
        effects = self._carried(self._first_mode.effects, working)
        return self._standard._replace(effects=effects, log_determinant=log_determinant)

    def chain_rule(
        self, f: Integrand, adjoint: Adjoint, working: Floats, ratio: Floats, summed: bool
    ) -> Floats:
        """A change d of a root moves u by -root^-1 d u, and the log-Jacobian by -tr(root^-1 d)."""
        gradient = super().chain_rule(f, adjoint, working, ratio, summed)
        spread = self._model.spread
        centre = self._carried(self._first_mode.effects, working)
        for term in self._held:
            root = term.variance.root(working[spread])
            moments = self._pull_times_effects(term, f, adjoint, centre)
            moments += (term.levels * ratio)[:, None, None] * np.eye(len(root))
            if summed:
                moments = moments.sum(axis=0, keepdims=True)
            in_root = -np.linalg.inv(root).T @ moments
            for a, b in np.argwhere(term.variance.parameter >= 0):
                gradient[:, spread.start + term.variance.parameter[a, b]] += in_root[:, a, b]
        return gradient

    def _pull_times_effects(
        self, term: HeldTerm, f: Integrand, adjoint: Adjoint, centre: Floats
    ) -> Floats:
        """For each block, the mean of (df / du_a) u_b over the draws, summed over its levels.

        Only a >= b is filled in. The adjoint of the factor holds the other triangle, and the
        prior's part is symmetric, so the two differ by the rows' part alone.
        """
        layout = self._layout
        width = term.effects.shape[1]
        block = layout.effect_block[term.effects[:, 0]]
        loading = f.loading[:, term.variance.slots]
        in_loading = adjoint.loading[:, term.variance.slots]
        moments = np.zeros((layout.blocks, width, width))
        for a, b in zip(*np.tril_indices(width), strict=True):
            later = term.effects[:, a].copy()
            earlier = term.effects[:, b].copy()
            place = locate(layout.sparsity.pattern, later, earlier)
            mirrored = adjoint.effects[earlier] * centre[later] - adjoint.factor[place]
            asymmetry = loading[:, a] * in_loading[:, b] - loading[:, b] * in_loading[:, a]
            moments[:, a, b] = np.bincount(block, mirrored, layout.blocks)
            moments[:, a, b] += layout.by_block(asymmetry)
        return moments

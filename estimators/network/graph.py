"""The network of dependence among a term's effects, labelled for users."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..mixed.reporting import MixedFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .path import Stop


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Two effects are linked if they depend on each other given all the others."""

    _labels: tuple[str, ...]
    _covariance: Floats
    _precision: Floats | None
    _stops: "Sequence[Stop]"
    penalty: float | None

    @property
    def covariance(self) -> pd.DataFrame:
        """The effects' covariance matrix."""
        return self._labelled(self._covariance)

    @property
    def precision(self) -> pd.DataFrame:
        """Its inverse, which is zero where there is no link. A variance of zero gives infinity."""
        return self._labelled(self._inverse() + np.diag(np.where(self._varies(), 0.0, np.inf)))

    @property
    def partial_correlations(self) -> pd.DataFrame:
        """Each pair's correlation given all the other effects."""
        scale = np.sqrt(np.where(self._varies(), self._inverse().diagonal(), 1.0))
        partial = 0.0 - self._inverse() / np.outer(scale, scale)
        np.fill_diagonal(partial, 1.0)
        return self._labelled(partial)

    @property
    def links(self) -> pd.DataFrame:
        """The pairs ``one`` and ``other`` with their ``partial_correlation``, largest first."""
        partial = np.triu(self.partial_correlations.to_numpy(), 1)
        labels, (one, other) = np.array(self._labels, dtype=object), np.nonzero(partial)
        table = pd.DataFrame(
            {"one": labels[one], "other": labels[other], "partial_correlation": partial[one, other]}
        )
        return table.sort_values("partial_correlation", key=abs, ascending=False, ignore_index=True)

    @property
    def path(self) -> pd.DataFrame:
        """For each penalty: ``links``, ``llf``, ``bic`` and any other criterion that chose."""
        if not self._stops:
            raise InputError("Only a fit with a 'penalty' has a path.")
        table = pd.DataFrame(
            {"penalty": stop.penalty, "links": stop.edges, "llf": stop.llf, **stop.criteria}
            for stop in self._stops
        )
        return table.set_index("penalty").sort_index(ascending=False)

    def plot(self) -> "Figure":
        """The effects on a circle, joined by lines as wide as their partial correlations."""
        from .drawing import draw_network

        return draw_network(self._labels, self.partial_correlations.to_numpy())

    def __repr__(self) -> str:
        penalty = "" if self.penalty is None else f" at penalty {self.penalty:.4g}"
        return f"<Network of {len(self._labels)} effects{penalty}>"

    def _varies(self) -> Floats:
        return self._covariance.diagonal()

    def _inverse(self) -> Floats:
        if self._precision is None:
            raise InputError(
                "The estimated covariance matrix is singular, so it has no inverse and no partial "
                "correlations. Method 'ep' with a 'penalty' gives them."
            )
        return self._precision

    def _labelled(self, matrix: Floats) -> pd.DataFrame:
        return pd.DataFrame(matrix.copy(), list(self._labels), list(self._labels))


def network_of(fit: MixedFit, penalty: float | None) -> Network:
    one = max(fit.model.variances.terms, key=lambda t: (t.term.kind == "correlated", len(t.basis)))
    if len(one.basis) < 2:
        raise InputError("A network needs a term with several effects: (0 + C(sector)|region).")
    labels = _short(one.term.names)
    if fit.path is not None:
        stop = fit.path[0]
        if penalty is not None:
            if not (isinstance(penalty, int | float | np.floating) and 0 < penalty < np.inf):
                raise InputError(f"penalty must be a positive number, not {penalty!r}.")
            stop = min(fit.path, key=lambda stop: abs(np.log(stop.penalty / penalty)))
        return Network(labels, stop.covariance, stop.precision, fit.path, stop.penalty)
    if penalty is not None:
        raise InputError("Only a fit with a 'penalty' has a path to choose from.")
    loading = fit.model.fixed.unit * one.loading(fit.point[fit.model.spread])
    regular = one.root(fit.point[fit.model.spread]).diagonal().all()
    inverse = np.linalg.inv(loading) if regular else None
    precision = None if inverse is None else np.asarray(inverse.T @ inverse)
    return Network(labels, loading @ loading.T, precision, (), None)


def _short(names: tuple[str, ...]) -> tuple[str, ...]:
    """The bare levels, if the effects are those of one factor: "retail" for "C(sector)[retail]"."""
    factor = names[0].partition("[")[0] + "["
    if all(name.startswith(factor) and name.endswith("]") and "]:" not in name for name in names):
        return tuple(name[len(factor) : -1] for name in names)
    return names

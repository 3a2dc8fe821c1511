"""How well predicted probabilities tell the ones from the zeros."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..data import columns
from ..data.panel import Panel, Request
from ..errors import InputError
from .new_data import read_outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Classification:
    """Rows without an outcome or a prediction are left out. Weights and trials count."""

    _values: Floats  # the distinct probabilities, largest first
    _counts: Floats  # (value, outcome)
    threshold: float

    @property
    def roc(self) -> pd.DataFrame:
        """The ``false_positive`` and ``true_positive`` rates above each ``threshold``."""
        above = np.vstack([np.zeros(2), self._counts.cumsum(axis=0)])
        thresholds = pd.Index(np.append(self._values, -np.inf), name="threshold")
        return pd.DataFrame(above / above[-1], thresholds, ["false_positive", "true_positive"])

    @property
    def auc(self) -> float:
        """The area under the ROC curve: the chance that a one is ranked above a zero."""
        return float(np.trapezoid(self.roc["true_positive"], self.roc["false_positive"]))

    @property
    def table(self) -> pd.DataFrame:
        """For each outcome: ``predicted_0``, ``predicted_1``, and the share ``correct``."""
        above = self._values > self.threshold
        counts = np.column_stack([self._counts[rows].sum(axis=0) for rows in (~above, above)])
        table = pd.DataFrame(
            counts, pd.Index([0, 1], name="outcome"), ["predicted_0", "predicted_1"]
        )
        return table.assign(correct=counts.diagonal() / counts.sum(axis=1))

    def plot(self) -> "Figure":
        """The ROC curve, with the point of the threshold."""
        from matplotlib.figure import Figure

        figure, correct = Figure(figsize=(5, 5), layout="constrained"), self.table["correct"]
        axes = figure.add_subplot(aspect=1, xlim=(0, 1), ylim=(0, 1))
        axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
        axes.plot(*self.roc.to_numpy().T, label=f"AUC {self.auc:.3f}")
        axes.plot(1 - correct[0], correct[1], "ko", label=f"threshold {self.threshold:.3g}")
        axes.set(xlabel="False positive rate", ylabel="True positive rate")
        axes.legend(loc="lower right", frameon=False)
        return figure

    def __repr__(self) -> str:
        return f"AUC {self.auc:.4f}; at the threshold {self.threshold:.4g}:\n{self.table}"


def classify(
    request: Request,
    fitted: Panel,
    table: pd.DataFrame | None,
    predicted: Floats,
    threshold: float | None,
) -> Classification:
    """``predicted`` has an entry for each row of ``table``, or of the table that was fitted."""
    if request.outcome_kind != "binary":
        raise InputError("Only a model of binary outcomes can classify them.")
    counts = _counts(fitted.outcome, fitted.trials, fitted.weights)
    if threshold is None:
        threshold = counts[:, 1].sum() / counts.sum()
    elif not (isinstance(threshold, int | float | np.floating) and 0 <= threshold <= 1):
        raise InputError(f"threshold must lie between 0 and 1, not {threshold!r}.")
    if table is None:
        predicted = predicted[fitted.rows]
    else:
        assert fitted.origin is not None
        name = request.formula.outcome
        trials, weights = (
            columns.numbers(columns.fetch(table, column), column) if column else None
            for column in (request.trials, request.weights)
        )
        outcome = read_outcome({name: columns.fetch(table, name)}, request, fitted.origin)
        counts = _counts(outcome, trials, weights)
        if (counts < 0).any():
            raise InputError(f"Row {(counts < 0).any(axis=1).argmax() + 1} has a negative count.")
    usable = ~np.isnan(predicted) & ~np.isnan(counts).any(axis=1)
    if not counts[usable].sum(axis=0).all():
        raise InputError("Classification needs both zeros and ones among the predicted rows.")
    values, rank = np.unique(-predicted[usable], return_inverse=True)
    totals = np.column_stack([np.bincount(rank, column) for column in counts[usable].T])
    return Classification(-values, totals.astype(np.float64), float(threshold))


def _counts(outcome: Floats, trials: Floats | None, weights: Floats | None) -> Floats:
    """Each row's zeros and ones."""
    counts = np.column_stack([(1.0 if trials is None else trials) - outcome, outcome])
    return counts if weights is None else counts * weights[:, None]

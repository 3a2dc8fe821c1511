"""Frequency weights and sampling weights."""

from dataclasses import replace

from ..arrays import Floats
from .panel import Panel, Request


def as_sampling_weights(panel: Panel) -> Panel:
    """With weights that average one over the rows in use, so that their scale is gone."""
    assert panel.weights is not None
    largest = panel.weights.max()  # taken out first, so that equal weights become exactly one
    mean = (panel.weights / largest).mean()

    def rescaled(part: Panel) -> Panel:
        return replace(part, weights=part.frequencies() / largest / mean, sampling=True)

    return replace(rescaled(panel), static=panel.static and rescaled(panel.static))


def describe_weights(request: Request, weights: Floats) -> str:
    if request.weight_type == "sampling":
        return f"Weights: '{request.weights}', as sampling weights, rescaled to a mean of 1."
    return f"Weights: '{request.weights}', as frequencies that add up to {weights.sum():,.10g}."

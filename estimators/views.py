"""The way from any converged fit to what follows from it."""

import numpy as np

from .data.panel import Panel
from .errors import InputError
from .estimate import Estimate
from .fitted.model import build_model
from .fitted.view import PlainView
from .method import Method
from .mixed.base import RandomEffects
from .mixed.reporting import MixedFit
from .mixed.view import MixedView


def require_convergence(estimate: Estimate) -> None:
    if not estimate.status.converged:
        raise InputError(
            f"The fit did not converge, so nothing follows from it. {estimate.message}"
        )


def view_of(method: Method, panel: Panel, estimate: Estimate) -> PlainView | MixedView:
    """Raises ``InputError`` if the fit does not describe the outcome's mean."""
    structure = method.structure()
    if structure is None:
        raise InputError(
            f"Method '{method.name}' does not estimate a model of the outcome's mean, so it gives "
            "no predictions, effects or simulations. Methods 'cml', 'pcml' and 'fe' do."
        )
    require_convergence(estimate)
    assert panel.origin is not None
    offset = method.request(panel.origin.coder.formula).offset
    if isinstance(estimate.details, MixedFit):
        correlated = method.correlated if isinstance(method, RandomEffects) else None
        return MixedView(estimate.details, panel, structure.family, offset, correlated)
    if panel.terms:
        raise InputError(
            f"With random terms, method '{method.name}' only estimates moments, and gives no "
            "predictions, effects or simulations. Method 'ii-lpm' does."
        )
    model, residual_sd = build_model(structure, panel, estimate), 1.0
    if structure.family == "gaussian":
        squares = (panel.outcome - model.linear_predictor) ** 2
        residual_sd = float(np.sqrt(np.average(squares, weights=panel.frequencies())))
    return PlainView(model, estimate.covariance, residual_sd, offset)

"""Penalties built from a unit's information I and the long-run variance V of its effect's score."""

import numpy as np

from ..arrays import Floats, Ints
from ..families import curvature_slope, log_probability
from ..numerics.jit import kernel

_ITERATIONS = 100
_TOLERANCE = 1e-12


@kernel
def penalized_slopes(
    family: int,
    first: Ints,
    length: Ints,
    period: Ints,
    outcome: Floats,
    predictor: Floats,
    window: Floats,
    determinant: bool,
    refit: bool,
) -> Floats:
    """The derivative of the penalised log-likelihood in each row's linear predictor.

    The penalty is V / 2I, or with ``determinant`` log(V / I) / 2. ``window[lag]`` weights the
    products of scores in V. With ``refit``, each intercept first moves to the penalised maximum,
    as Bester and Hansen have it; otherwise it stays at the plain one, as Arellano and Hahn do.
    """
    gradient, work = np.empty(len(outcome)), np.empty((length.max(), 4))
    for unit in range(len(first)):
        rows = slice(first[unit], first[unit] + length[unit])
        data = (family, period[rows], outcome[rows], predictor[rows], window, determinant, work)
        shift, low, high = 0.0, -np.inf, np.inf
        pull = _unit_gradient(data, shift, gradient[rows])
        step = 0.25 if pull > 0 else -0.25
        # Secant steps, inside a bracket as soon as there is one.
        for _ in range(_ITERATIONS if refit else 0):
            if pull == 0.0 or abs(step) < _TOLERANCE:
                break
            low, high = (shift, high) if pull > 0 else (low, shift)
            if not low < shift + step < high:
                bounded = high - low < np.inf
                step = 0.5 * (low + high) - shift if bounded else (1.0 if pull > 0 else -1.0)
            shift += step
            before, pull = pull, _unit_gradient(data, shift, gradient[rows])
            step = min(2.0, max(-2.0, step * pull / (before - pull)))
    return gradient


@kernel
def _unit_gradient(
    data: tuple[int, Ints, Floats, Floats, Floats, bool, Floats], shift: float, gradient: Floats
) -> float:
    """Fill ``gradient`` with the intercept moved by ``shift``. Returns its sum."""
    family, period, outcome, predictor, window, determinant, work = data
    information, variance = 0.0, 0.0
    for t in range(len(outcome)):
        eta = predictor[t] + shift
        _, score, curvature = log_probability(family, outcome[t], eta)
        work[t, 0], work[t, 1] = score, curvature
        work[t, 2] = curvature_slope(family, outcome[t], eta, score, curvature)
        work[t, 3] = score  # becomes the windowed sum of the scores around t
        for s in range(max(0, t - len(window) + 1), t):
            if period[t] - period[s] < len(window):
                work[t, 3] += window[period[t] - period[s]] * work[s, 0]
                work[s, 3] += window[period[t] - period[s]] * score
        information += curvature
    for t in range(len(outcome)):
        variance += work[t, 0] * work[t, 3]
    on_variance, on_information = 0.0, 0.0  # the penalty's derivatives, in size
    if information > 1e-150:
        on_variance = 0.5 / (variance if determinant else information)
        on_information = 0.5 / information * (1.0 if determinant else variance / information)
    total = 0.0
    for t in range(len(outcome)):
        variance_slope = -2.0 * work[t, 1] * work[t, 3]
        gradient[t] = work[t, 0] - on_variance * variance_slope + on_information * work[t, 2]
        total += gradient[t]
    return total

"""Geweke's test that the sequence of elite thresholds has stopped moving: section 3.3."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats

_EARLY, _LATE = 0.3, 0.4


def geweke_pvalue(thresholds: Sequence[float], least: int, growth: float) -> float:
    """On the sliding window (16), which exists after ``least`` iterations; before that, zero."""
    if len(thresholds) <= least:
        return 0.0
    window = np.array(thresholds[math.floor((1 - growth) * (len(thresholds) - least)) :])
    if not np.isfinite(window).all():
        return 0.0
    early = window[: math.ceil(_EARLY * len(window))]
    late = window[-math.ceil(_LATE * len(window)) :]
    gap, error = early.mean() - late.mean(), math.sqrt(_variance(early) + _variance(late))
    return math.erfc(abs(gap) / error / math.sqrt(2)) if error else float(gap == 0)


def _variance(series: Floats) -> float:
    """Of its mean, from the spectral density at zero of a first-order autoregression."""
    centred = series - series.mean()
    squares = float(centred @ centred)
    persistence = float(centred[1:] @ centred[:-1]) / squares if squares else 0.0
    return squares / len(series) ** 2 * (1 + persistence) / (1 - persistence)

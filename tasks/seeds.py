"""Random streams that depend on what is drawn, never on where, when or beside what."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def sample_stream(seed: int, source: Mapping[str, Any], replication: int) -> np.random.Generator:
    """The generator for one sample. ``source`` names the design and its arguments, or the scheme.

    Cubes on disk are resumed with this rule, so it must never change.
    """
    return np.random.Generator(np.random.PCG64(_digest("sample", seed, source, replication)))


def estimator_seed(seed: int, source: Mapping[str, Any], replication: int, label: str) -> int:
    """The seed of an estimator that simulates, on one sample. This rule must not change either."""
    return _digest("estimator", seed, source, replication, label) >> 193


def _digest(*parts: Any) -> int:
    return int.from_bytes(
        hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).digest(), "big"
    )

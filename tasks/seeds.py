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
    key = json.dumps(["sample", seed, source, replication], sort_keys=True)
    entropy = int.from_bytes(hashlib.sha256(key.encode()).digest(), "big")
    return np.random.Generator(np.random.PCG64(entropy))

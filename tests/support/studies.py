"""Small studies, and ways to compare their cubes."""

import re
from pathlib import Path

import numpy as np

import panelcube as pc

SMALL = """
replications = 12
seed = 7
[source]
design = "dynamic-logit"
units = 120
[grid]
periods = [3, 5]
gamma = [0, 1]
[estimators.pcml]
method = "pcml"
[estimators.static]
method = "cml"
formula = "y ~ x"
"""

GUIDE = (Path(__file__).parents[2] / "docs" / "replication.md").read_text("utf-8")
SNIPPETS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)


def run_here(study, out, **options):
    """Run in the test's own process, with neither server nor workers."""
    return pc.run(study, out, workers=0, direct=True, progress=False, **options)


def assert_identical(one, other):
    """Bit for bit."""
    for name in ("estimate", "se", "status", "truth"):
        assert one[name].shape == other[name].shape
        assert one[name].to_numpy().tobytes() == other[name].to_numpy().tobytes(), name
    np.testing.assert_array_equal(one["message"], other["message"])


def snapshot(folder):
    """Every file's content, to show that nothing was written or lost."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

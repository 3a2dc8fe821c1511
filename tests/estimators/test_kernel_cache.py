"""Machine code on disk is renewed when, and only when, something compiled into it changes."""

import os
import subprocess
import sys

SOURCES = {
    "constants": "SCALE = 2.0\n",
    "inner": (
        "from panelcube.estimators.numerics.jit import inlined\n"
        "from constants import SCALE\n"
        "@inlined\n"
        "def scaled(x):\n"
        "    return SCALE * x\n"
    ),
    "outer": (
        "from panelcube.estimators.numerics.jit import kernel\n"
        "from inner import scaled\n"
        "@kernel\n"
        "def run(x):\n"
        "    return scaled(x) + 1\n"
        "print(run(3.0), sum(run.stats.cache_hits.values()))\n"
    ),
}


def test_an_edit_reaches_the_kernels_that_inline_it_and_no_others(tmp_path):
    def run_after(**edits):
        for name, source in edits.items():
            (tmp_path / f"{name}.py").write_text(source)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", str(tmp_path / "outer.py")]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        value, cache_hits = done.stdout.split()
        return float(value), int(cache_hits)

    assert run_after(**SOURCES) == (7, 0)
    assert run_after(constants='"""A docstring."""\nSCALE = 2.0\n') == (7, 1)
    assert run_after(constants="SCALE = 5.0\n") == (16, 0)
    assert run_after(inner=SOURCES["inner"].replace("SCALE * x", "SCALE + x")) == (9, 0)

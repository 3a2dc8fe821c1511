"""Timings without a peer: methods beside our own `laplace`, threads, and starting up."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from typing import Any

import pandas as pd
from cases import CASES, drawn, static_panel
from timing import Burst, burst, in_turns, shown

import panelcube as pc

SECTORS = "y ~ 0 + x + (0 + C(sector)|region)"
PANEL = {"unit": "id", "time": "t"}
YOGURT = ["yogurt", "dannon ~ lag(dannon) + price + featured", "--unit", "id", "--time", "t"]


def warm(formula: str, data: pd.DataFrame, method: str, **options: Any) -> tuple[Burst, pc.Result]:
    warnings.simplefilter("ignore", pc.DataWarning)
    fit = partial(pc.fit, formula, data, method, **{"threads": 1} | options)
    result = fit()
    assert result.converged
    return burst(fit), result


def methods() -> None:
    """Each with its default options."""
    print("| data | method | time | over `laplace` |\n|---|---|---|---|")
    simulators = ("glis", "sml", "ii-mql", "ii-lpm", "ce")
    models: list[tuple[str, pd.DataFrame, str, dict[str, Any], tuple[str, ...]]] = [
        ("500 groups of 10", drawn("random-intercept-logit"), "y ~ x + (1|g)", {}, simulators),
        ("1,000 groups of 5, slope", drawn("random-slope-logit"), "y ~ x + (x|g)", {}, simulators),
        (
            "probit, 200 regions x 4 sectors",
            drawn("sector-probit", sectors=4, regions=200, firms=50),
            SECTORS,
            {"family": "probit"},
            ("em", "ep", "mcem"),
        ),
        (
            "1,000 units x 8 periods",
            drawn("dynamic-logit", units=1000, periods=8),
            "y ~ x + lag(y) + (1|id)",
            PANEL,
            ("mpl", "mml"),
        ),
    ]
    for label, data, formula, options, others in models:
        base = warm(formula, data, "laplace", **options)[0]
        for method in others:
            own = warm(formula.removesuffix(" + (1|id)"), data, method, **options)[0]
            seconds, _, ratio = in_turns(own, lambda least, base=base: base(min(least, 0.5)), 1.0)
            print(f"| {label} | `{method}` | {shown(seconds)} | {ratio:.3g} |", flush=True)


def threads() -> None:
    print("| method | data | one thread | two | speed-up | same bits |\n" + "|---" * 6 + "|")
    larger = [
        CASES["cml-long"]._replace(
            label="10,000 units x 100 periods", load=partial(static_panel, 10_000, 100)
        ),
        CASES["agq-slope"]._replace(
            label="7 nodes, slope, 30,000 groups of 5",
            load=partial(drawn, "random-slope-logit", groups=30_000),
        ),
    ]
    for case in (CASES["cml-wide"], CASES["fe-wide"], CASES["agq-large"], *larger):
        fit = partial(warm, case.formula, case.load(), case.method, **case.options)
        (single, alone), (double, shared) = fit(threads=1), fit(threads=2)
        one, two, ratio = in_turns(single, double)
        same = "yes" if alone.tidy().equals(shared.tidy()) else "NO"
        row = [f"`{case.method}`", case.label, shown(one), shown(two), f"{ratio:.2f}", same]
        print("|", " | ".join(row), "|", flush=True)


def start_up() -> None:
    """A first fit has an empty cache of kernels to itself."""
    print("| command | first ever | afterwards |\n|---|---|---|")
    crossed = ["verbagg", "yes ~ anger + (1|person) + (1|item)", "--method", "laplace"]
    commands = {
        "`panelcube --help`": ["--help"],
        "`panelcube fit`, yogurt, `pcml`": ["fit", *YOGURT, "--method", "pcml"],
        "`panelcube fit`, guimmun, `agq`": ["fit", "guimmun", "immunised ~ kid2p + (1|mother)"],
        "`panelcube fit`, verbagg, `laplace`": ["fit", *crossed],
    }
    for label, arguments in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "panelcube", *arguments]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            run = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
            began = time.perf_counter()
            run()
            first = time.perf_counter() - began
            print(f"| {label} | {shown(first)} | {shown(burst(run)(4.0))} |", flush=True)


MEASURES = {"methods": methods, "threads": threads, "start-up": start_up}

"""Times of the correlated probit's methods, on the credit portfolio and with many sectors.

    python benchmarks/correlated_probit.py [--penalized]

Each fit runs once, warm, with one thread, from columns to standard errors. Use an otherwise idle
machine.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

SAMPLES: dict[str, tuple[str, dict[str, int]]] = {
    "64,000 firms, 14 sectors, 59 regions": ("credit-portfolio", {}),
    "50,000 firms, 25 sectors, 200 regions": ("sector-probit", {"firms": 250, "sectors": 25}),
    "12,500 firms, 125 sectors, 50 regions": (
        "sector-probit",
        {"firms": 250, "sectors": 125, "regions": 50},
    ),
}
CREDIT, LARGE, WIDE = SAMPLES
EM: list[dict[str, Any]] = [
    {"method": "ep"},
    {"method": "em"},
    {"method": "em", "moments": "group-mean"},
    {"method": "mcem"},
]
FITS = {
    CREDIT: [*EM, {"method": "ep", "penalty": "bic"}],
    LARGE: EM,
    WIDE: [*({**one, "penalty": 0.2} for one in EM), {"method": "ep", "penalty": "bic"}],
}


def fit(name: str, arguments: dict[str, int], options: dict[str, Any]) -> tuple[pc.Result, float]:
    design = DESIGNS[name](**arguments)
    sample, began = design.draw(np.random.default_rng(0)), time.perf_counter()
    result = pc.fit(design.formula, sample, threads=1, **options, **design.options)
    return result, time.perf_counter() - began


def main(penalized_only: bool) -> None:
    warnings.simplefilter("ignore")
    for options in FITS[CREDIT]:  # loads the kernels
        fit("sector-probit", {"sectors": 2, "firms": 10, "regions": 30}, options)
    print("| data | options | seconds | status | log-likelihood |\n|---|---|---|---|---|")
    for label, sample in SAMPLES.items():
        for options in (one for one in FITS[label] if "penalty" in one or not penalized_only):
            result, seconds = fit(*sample, options)
            shown = ", ".join(map(str, options.values()))
            print(
                f"| {label} | {shown} | {seconds:.1f} | {result.status} | {result.llf:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main("--penalized" in sys.argv)

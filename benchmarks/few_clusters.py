"""How often robust 95% intervals cover, with and without a warning of few clusters.

    python benchmarks/few_clusters.py [replications]

The regressor has no effect, so its true coefficient is zero in every model.
"""

import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import panelcube as pc

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "logit": ("y ~ x", {"cluster": "g"}),
    "normal": ("real ~ x", {"cluster": "g", "family": "gaussian"}),
    "poisson, unit effects": ("count ~ x", {"method": "cml", "family": "poisson", "unit": "g"}),
    "mixed logit": ("y ~ x + (1|g)", {"method": "laplace"}),
}
CLUSTERS = (20, 30, 50, 100)
INEQUALITY = (0.0, 0.7, 1.4)  # the standard deviation of the log of a cluster's size
REGRESSORS = ("by row", "by cluster", "half treated", "a tenth treated")


def draw(
    rng: np.random.Generator, clusters: int, inequality: float, regressor: str, within: bool
) -> dict[str, Any]:
    """Each cluster has a shock. With unit effects it strikes in the later half, as does x."""
    sizes = np.exp(inequality * rng.normal(size=clusters))
    g = np.repeat(np.arange(clusters), 4 + np.round(16 * sizes / sizes.mean()).astype(int))
    later = np.arange(len(g)) % 2 if within else 1
    x = {
        "by row": rng.normal(size=len(g)),
        "by cluster": rng.normal(size=clusters)[g] * later,
        "half treated": (g < clusters / 2) * later,
        "a tenth treated": (g < clusters / 10) * later,
    }[regressor]
    shock = 0.5 * rng.normal(size=clusters)[g] * later
    return {
        "g": g,
        "x": x,
        "y": 1 * (shock + rng.logistic(size=len(g)) > 0),
        "real": shock + rng.normal(size=len(g)),
        "count": rng.poisson(np.exp(shock - later * 0.125)),
    }


def trials(replications: int) -> Iterator[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    for model, *design in itertools.product(MODELS, CLUSTERS, INEQUALITY, REGRESSORS):
        formula, options = MODELS[model]
        for _ in range(replications):
            data = draw(rng, *design, within="unit" in options)  # type: ignore[call-arg]
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                fit = pc.fit(formula, data, vcov="robust", threads=1, **options)
            if fit.converged:
                warned = any("'x'" in str(warning.message) for warning in said)
                yield model, *design, warned, abs(fit.params["x"]) < 1.96 * fit.bse["x"]


def main() -> None:
    names = ["model", "clusters", "inequality", "regressor", "warned", "covered"]
    table = pd.DataFrame(trials(int(sys.argv[1]) if len(sys.argv) > 1 else 100), columns=names)
    for by in (["warned"], ["model", "warned"]):
        print(table.groupby(by)["covered"].agg(["mean", "size"]).round(3), end="\n\n")
    print(table.groupby(names[1:4])[["warned", "covered"]].mean().round(3).to_string())


if __name__ == "__main__":
    main()

"""How far average partial effects lie from the true ones, and whether their intervals cover.

python benchmarks/partial_effects.py
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import panelcube as pc
from panelcube.tasks.designs import DESIGNS
from panelcube.tasks.designs.base import Design

REPLICATIONS = 400
UNITS, PERIODS = 500, (6, 12)
METHODS = {
    "static-logit": ("fe", "fe-analytical", "spj", "mpl", "cml"),
    "dynamic-logit": ("fe", "fe-analytical", "spj", "mpl", "pcml"),
}


def true_effects(design: Design, sample: pd.DataFrame) -> dict[str, float]:
    truth, modelled = design.truth(), sample["t"] > 0
    gamma, previous = truth["lag(y)"], sample.groupby("id")["y"].shift(fill_value=0)
    index = (sample["alpha"] + truth["x"] * sample["x"])[modelled]
    probability = expit(index + gamma * previous[modelled])
    return {
        "x": truth["x"] * (probability * (1 - probability)).mean(),
        "lag(y)": (expit(index + gamma) - expit(index)).mean(),
    }


def simulate(name: str, periods: int) -> pd.DataFrame:
    design, rng = DESIGNS[name](units=UNITS, periods=periods), np.random.default_rng(2020)
    tables, truths = [], []
    for _ in range(REPLICATIONS):
        sample = pd.DataFrame(design.draw(rng))
        truths.append(true_effects(design, sample))
        for method in METHODS[name]:
            fit = pc.fit(design.formula, sample, method, unit="id", time="t")
            tables.append(fit.partial_effects().reset_index().assign(method=method))
    effects = pd.concat(tables)
    truth = effects["variable"].map(pd.DataFrame(truths).mean())
    effects["error %"] = 100 * (effects["estimate"] / truth - 1)
    effects["coverage"] = (effects["lower"] <= truth) & (truth <= effects["upper"])
    groups = effects.groupby(["variable", "method"], sort=False)
    summary = groups[["error %", "coverage"]].mean()
    summary["its mcse"] = groups["error %"].sem()
    summary["se / sd"] = groups["se"].mean() / groups["estimate"].std()
    return summary.sort_index(level="variable", sort_remaining=False)


def main() -> None:
    for name in METHODS:
        table = pd.concat(
            {f"T = {periods}": simulate(name, periods) for periods in PERIODS}, axis=1
        )
        print(f"{name}, {UNITS} units\n{table.round(2).to_string()}\n")


if __name__ == "__main__":
    main()

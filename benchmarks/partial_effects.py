"""How far average partial effects lie from the true ones, and whether their intervals cover.

python benchmarks/partial_effects.py [replications]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import panelcube as pc

UNITS = 500
UNITS_FOR_TRUTH = 400_000
METHODS = ("fe", "fe-analytical", "spj", "mpl", "conditional")


class Scenario(NamedTuple):
    """A logit whose regressor has half of the unit effect in it."""

    periods: int
    gamma: float = 0.0
    intercept: float = 0.0
    effects: str = "normal"
    slope: float = 1.0


SCENARIOS = {
    "static, T = 6": Scenario(6),
    "static, T = 12": Scenario(12),
    "rare, T = 6": Scenario(6, intercept=-4.0),
    "slope 4, T = 6": Scenario(6, slope=4.0),
    "lag 0.5, T = 6": Scenario(6, 0.5),
    "lag 0.5, T = 12": Scenario(12, 0.5),
    "lag 2, T = 6": Scenario(6, 2.0, -0.7),
    "lag 2, T = 12": Scenario(12, 2.0, -0.7),
    "lag 2, T = 6, skewed": Scenario(6, 2.0, -0.7, "skewed"),
    "lag 2, T = 6, two types": Scenario(6, 2.0, -0.7, "two types"),
}


def draw(
    scenario: Scenario, units: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.Series]:
    """A sample, and the true partial effects in it."""
    periods, gamma, intercept, shape, slope = scenario
    effect = {
        "normal": rng.normal(size=(units, 1)),
        "skewed": rng.exponential(size=(units, 1)) - 1,
        "two types": rng.choice([-1.5, 1.5], (units, 1)),
    }[shape]
    x = rng.normal(size=(units, periods + 1)) + effect / 2
    index = intercept + effect + slope * x
    y = np.zeros_like(x)
    for t in range(periods + 1):
        y[:, t] = rng.random(units) < expit(index[:, t] + gamma * y[:, t - 1])
    probability = expit(index[:, 1:] + gamma * y[:, :-1])
    truth = {
        "x": slope * (probability * (1 - probability)).mean(),
        "lag(y)": (expit(index + gamma) - expit(index))[:, 1:].mean(),
    }
    unit, time = np.indices(x.shape).reshape(2, -1)
    sample = pd.DataFrame({"id": unit, "t": time, "x": x.ravel(), "y": y.ravel()})
    return sample if gamma else sample[time > 0], pd.Series(truth)


def estimate(sample: pd.DataFrame, method: str, dynamic: bool) -> pd.DataFrame | None:
    """None if the fit fails, as a sub-panel's may when events are rare."""
    name = method.replace("conditional", "pcml" if dynamic else "cml")
    formula = "y ~ x + lag(y)" if dynamic else "y ~ x"
    with warnings.catch_warnings(action="ignore"):
        fit = pc.fit(formula, sample, name, unit="id", time="t", threads=1)
    if not fit.converged:
        return None
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = fit.partial_effects()
    return table.reset_index().assign(method=method, warned=bool(caught))


def simulate(scenario: Scenario, replications: int) -> pd.DataFrame:
    rng = np.random.default_rng(2020)
    population = draw(scenario, UNITS_FOR_TRUTH, rng)[1]
    tables = []
    for _ in range(replications):
        sample = draw(scenario, UNITS, rng)[0]
        tables += [estimate(sample, method, scenario.gamma != 0) for method in METHODS]
    effects = pd.concat(tables)
    truth = effects["variable"].map(population)
    effects["error %"] = 100 * (effects["estimate"] / truth - 1)
    effects["coverage"] = (effects["lower"] <= truth) & (truth <= effects["upper"])
    groups = effects.groupby(["variable", "method"], sort=False)
    summary = groups[["error %", "coverage", "warned"]].mean()
    summary["error's mcse"] = groups["error %"].sem()
    summary["se / sd"] = groups["se"].mean() / groups["estimate"].std()
    summary["fits"] = groups.size()
    return summary.sort_index(level="variable", sort_remaining=False)


def main() -> None:
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for name, scenario in SCENARIOS.items():
        print(f"{name}\n{simulate(scenario, replications).round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()

"""Importance sampling beside the figures of Brinch (2008), and beside exact maxima.

    python benchmarks/brinch.py FOLDER

FOLDER holds salamander.csv, boat_race.csv and pound_dollar.csv; see docs/development.md.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import panelcube as pc

PUBLISHED = pd.read_csv(Path(__file__).parents[1] / "storage/published/brinch-salamander.csv")
MATING = "mate ~ wsf*wsm + (1|female) + (1|male)"
SAMPLER = {"method": "glis", "draws": 100, "dispersion": 1.3}
SEEDS, POSTERIOR_DRAWS = 1000, 4000
PROFILE_ALPHA = 0.0305  # the paper's drop of 2.34


def published(estimator: str, measure: str) -> pd.Series:
    rows = PUBLISHED[(PUBLISHED["estimator"] == estimator) & (PUBLISHED["measure"] == measure)]
    return rows.set_index("parameter")["value"]


def salamanders(data: pd.DataFrame) -> pd.DataFrame:
    first = data[data["experiment"] == 1]
    fits = [pc.fit(MATING, first, seed=seed, **SAMPLER) for seed in range(SEEDS)]
    fits = [fit for fit in fits if fit.converged]
    print(f"{len(fits)} of {SEEDS} seeds converged")
    squares = pd.DataFrame([fit.simulation_errors()["error"] ** 2 for fit in fits])
    rows = {
        "sd over seeds": pd.DataFrame([fit.params for fit in fits]).std(),
        "sd over seeds, reported": np.sqrt(squares.mean()),
        "sd over seeds, paper": published("glis r=1.3 draws=100", "sd over seeds"),
    }
    whole = pc.fit(MATING, data, seed=1, **SAMPLER)
    profile, draws = (
        whole.conf_int(PROFILE_ALPHA, method="profile"),
        whole.posterior(POSTERIOR_DRAWS),
    )
    for side, (bound, percent) in enumerate((("lower", 5), ("upper", 95))):
        rows[f"profile {bound}"] = profile[side]
        rows[f"profile {bound}, paper"] = published("profile, drop of 2.34", bound)
        rows[f"posterior {percent}%"] = draws.quantile(percent / 100)
        rows[f"posterior {percent}%, paper"] = published("posterior", f"{percent}% quantile")
    return pd.DataFrame(rows).T


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", pc.DataWarning)  # 100 draws are few
    print(salamanders(pd.read_csv(folder / "salamander.csv")).round(3).to_string())
    series = (
        ("boat_race", "cambridge ~ 0 + rw(year)", "logit", 20_000, [0.7313]),
        (
            "pound_dollar",
            "change ~ ar1(day)",
            "volatility",
            5000,
            [2 * np.log(0.6315), 0.1715, 0.9741],
        ),
    )
    for name, formula, family, draws, exact in series:
        fit = pc.fit(formula, folder / f"{name}.csv", "glis", family=family, draws=draws)
        table = fit.simulation_errors().assign(estimate=fit.params, exact=exact)
        print(f"\n{name}, {draws:,} draws\n{table.round(4).to_string()}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

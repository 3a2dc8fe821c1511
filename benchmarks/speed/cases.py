"""What is timed: each case is one model, its data, and the peers that can fit it."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

FIVE = tuple(f"x{j}" for j in range(5))
PEERS = {
    "pcml": ("cquad",),
    "cml": ("survival",),
    "fe": ("fixest", "pyfixest"),
    "agq": ("glmm", "lme4"),
    "laplace": ("glmm", "gpboost", "lme4", "glmmTMB"),
}


class Case(NamedTuple):
    """The outcome is ``y``; a panel has ``id`` and ``t``."""

    label: str
    method: str
    load: Callable[[], pd.DataFrame | None]  # None if the data are not at hand
    regressors: tuple[str, ...]
    random: str = ""
    nodes: int = 1

    @property
    def formula(self) -> str:
        lag = "lag(y)" * (self.method == "pcml")
        return "y ~ " + " + ".join(filter(None, (*self.regressors, lag, self.random)))

    @property
    def options(self) -> dict[str, Any]:
        if not self.random:
            return {"unit": "id", "time": "t"}
        return {"nodes": self.nodes} if self.method == "agq" else {}

    @property
    def peers(self) -> tuple[str, ...]:
        """lme4 has no quadrature for a random slope, and gpboost's is not correlated."""
        slope = "(x|" in self.random
        unable = {"agq": "lme4", "laplace": "gpboost"}.get(self.method) if slope else None
        return tuple(peer for peer in PEERS[self.method] if peer != unable)


def drawn(design: str, seed: int = 1, **arguments: Any) -> pd.DataFrame:
    return pd.DataFrame(DESIGNS[design](**arguments).draw(np.random.default_rng(seed)))


def bundled(name: str, outcome: str) -> pd.DataFrame:
    return pc.load_dataset(name).rename(columns={outcome: "y"})


def salamander() -> pd.DataFrame | None:
    file = Path(os.environ.get("PANELCUBE_REFERENCE_DATA", ""), "salamander.csv")
    if not file.exists():
        return None
    data = pd.read_csv(file).rename(columns={"mate": "y"})
    return data.assign(both=data.wsf * data.wsm)


def logit_rows(rng: np.random.Generator, effects: np.ndarray) -> dict[str, np.ndarray]:
    x = rng.normal(size=(len(FIVE), len(effects)))
    latent = effects + np.linspace(-0.5, 0.5, len(FIVE)) @ x + rng.logistic(size=len(effects))
    return {"y": (latent > 0).astype(int), **dict(zip(FIVE, x, strict=True))}


def static_panel(units: int, periods: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    index = {"id": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)}
    return pd.DataFrame(index | logit_rows(rng, rng.normal(size=units)[index["id"]]))


def crossed(rows: int, first: int, second: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    a, b = rng.integers(first, size=rows), rng.integers(second, size=rows)
    effects = rng.normal(size=first)[a] + 0.5 * rng.normal(size=second)[b]
    return pd.DataFrame({"a": a, "b": b} | logit_rows(rng, effects))


_wide, _long = partial(static_panel, 100_000, 10), partial(static_panel, 1000, 100)
_model_1, _model_2 = partial(drawn, "random-intercept-logit"), partial(drawn, "random-slope-logit")

CASES = {
    "pcml-yogurt": Case(
        "yogurt", "pcml", partial(bundled, "yogurt", "dannon"), ("price", "featured")
    ),
    "pcml-panel": Case(
        "1,000 units x 8 periods",
        "pcml",
        partial(drawn, "dynamic-logit", units=1000, periods=8),
        ("x",),
    ),
    "cml-wide": Case("100,000 units x 10 periods", "cml", _wide, FIVE),
    "cml-long": Case("1,000 units x 100 periods", "cml", _long, FIVE),
    "fe-wide": Case("100,000 units x 10 periods", "fe", _wide, FIVE),
    "agq-small": Case("11 nodes, 500 groups of 10", "agq", _model_1, ("x",), "(1|g)", 11),
    "agq-large": Case(
        "11 nodes, 50,000 groups of 10",
        "agq",
        partial(_model_1, groups=50_000),
        ("x",),
        "(1|g)",
        11,
    ),
    "agq-slope": Case("7 nodes, slope, 1,000 groups of 5", "agq", _model_2, ("x",), "(x|g)", 7),
    "laplace-slope": Case("slope, 1,000 groups of 5", "laplace", _model_2, ("x",), "(x|g)"),
    "laplace-verbagg": Case(
        "verbagg, crossed",
        "laplace",
        partial(bundled, "verbagg", "yes"),
        ("anger", "male", "scold", "shout", "self"),
        "(1|person) + (1|item)",
    ),
    "laplace-salamander": Case(
        "salamander, crossed",
        "laplace",
        salamander,
        ("wsf", "wsm", "both"),
        "(1|female) + (1|male)",
    ),
    "laplace-crossed": Case(
        "200,000 rows, 5,000 x 500 levels",
        "laplace",
        partial(crossed, 200_000, 5000, 500),
        FIVE,
        "(1|a) + (1|b)",
    ),
}

"""Fewer rows with the same likelihood.

A Poisson group's effect meets its rows only through their total count and total rate, and the same
holds for the zeros of a cloglog group. Such rows are integrated as one.
"""

import numpy as np
import pandas as pd
from kernels import POISSON, Rows, offsets


class Pooled:
    """The pooled rows of the groups in one column."""

    def __init__(self, family: str, table: pd.DataFrame, group: str, fineness: float) -> None:
        self.original = Rows.of(family, table, fineness)
        self.pools = family in ("poisson", "cloglog")
        is_pooled = (table["y"] == 0) | (family == "poisson") if self.pools else False
        keys = table[[group]].assign(row=np.where(is_pooled, -1, np.arange(len(table))))
        self.pool = keys.groupby([group, "row"]).ngroup().to_numpy()
        totals = table.groupby(self.pool).agg({"y": "sum", group: "first"})
        self.rows = Rows.of(family, totals, fineness)
        self.groups = offsets(totals[group])

    def index(self, index: np.ndarray) -> tuple[np.ndarray, float]:
        """The pooled rows' index, and what their log-likelihood lacks."""
        if not self.pools:
            return index, 0.0
        pooled = np.log(np.bincount(self.pool, np.exp(np.clip(index, -600, 600))))
        if self.rows.family != POISSON:
            return pooled, 0.0
        gaps = index - self.original.log_y - (pooled - self.rows.log_y)[self.pool]
        return pooled, self.original.y @ gaps

    def spread(
        self, index: np.ndarray, pooled: np.ndarray, scores: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The original rows' scores and information, from those of the pooled rows."""
        if not self.pools:
            return scores, weights
        shares = np.exp(index - pooled[self.pool])
        scores = self.original.y - shares * (self.rows.y - scores)[self.pool]
        return scores, shares * weights[self.pool]

"""The cube format. Each stored variable is declared here, once; docs/cubes.md describes it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..estimators.status import STATUS_CODES

FORMAT_VERSION = 1
REPLICATIONS_PER_CHUNK = 1024
# This file says that even chunks of nothing but the fill value are stored, so a lost one shows.
# An attribute would not do: xarray would carry it into copies, which leave such chunks out.
DENSE_MARK = "status/dense"
ROOT, SPARE_ROOT = "zarr.json", "status/root.json"  # a copy, since only the root names the study
STAGE, READY = ".growing", "ready"  # where a larger cube is built, and its root once it is whole
NEEDED = "replications_needed"
REVISIONS = "revisions"  # the attribute that says which revisions of their methods made the fits
CODE = "code-digest"
"""Where a cube records a user's function. No argument can have this name."""

NOT_RUN = 0
STATUS_NAMES = {NOT_RUN: "not-run"} | {code: status.value for status, code in STATUS_CODES.items()}
CONVERGED_CODES = [code for status, code in STATUS_CODES.items() if status.converged]

# Statistics whose names say how to summarise them.
PVALUE = re.compile(r"pvalue\(.+\)")
ROC_POINT = re.compile(r"(\w+)_roc\(([\d.]+)\)")  # what is classified; the false positive rate


@dataclass(frozen=True)
class Variable:
    """A stored array. Its dimensions are the grid's axes followed by ``dims``."""

    dims: tuple[str, ...]
    dtype: Any
    fill: Any
    long_name: str
    attributes: Mapping[str, Any] = field(default_factory=dict)
    given: bool = False
    """Whether it is written with the layout, if the study has it, rather than fit by fit."""
    optional: bool = False
    """Whether it is written fit by fit, but only in a cube that has all its dimensions."""


LABELS = ("estimator", "parameter", "statistic")
"""The dimensions that are neither axes of the grid nor the replications."""

_PER_FIT = ("replication", "estimator")
_PER_PARAMETER = ("estimator", "parameter")
_FLAGS = {"flag_values": list(STATUS_NAMES), "flag_meanings": " ".join(STATUS_NAMES.values())}

# In the order of writing. `status` is last, because it marks a fit as done.
VARIABLES = {
    "truth": Variable(_PER_PARAMETER, "float64", np.nan, "value being estimated", given=True),
    "full_se": Variable(_PER_PARAMETER, "float64", np.nan, "error from all the data", given=True),
    "acceleration": Variable(_PER_PARAMETER, "float64", np.nan, "BCa acceleration", given=True),
    "weight": Variable(_PER_FIT, "float64", np.nan, "weight in the jackknife", given=True),
    "subpanel": Variable(_PER_FIT, str, "", "which rows the sub-panel holds", given=True),
    NEEDED: Variable((), "int64", 0, "replications that met the target; 0 if none", given=True),
    "estimate": Variable((*_PER_FIT, "parameter"), "float64", np.nan, "estimate"),
    "se": Variable((*_PER_FIT, "parameter"), "float64", np.nan, "standard error"),
    "statistics": Variable((*_PER_FIT, "statistic"), "float64", np.nan, "statistic", optional=True),
    "seconds": Variable(_PER_FIT, "float32", np.nan, "time taken by the fit"),
    "message": Variable(_PER_FIT, str, "", "why the fit failed, or its warnings"),
    "status": Variable(_PER_FIT, "uint8", NOT_RUN, "how the fit ended", _FLAGS),
}
PER_FIT = tuple(name for name, variable in VARIABLES.items() if not variable.given)


@dataclass(frozen=True)
class Layout:
    """All that is known of a cube before its first fit."""

    study: Mapping[str, Any]  # as JSON can hold it
    grid: Mapping[str, list[Any]]
    replications: int
    estimators: tuple[str, ...]
    parameters: tuple[str, ...]
    given: Mapping[str, NDArray[Any]]  # the values of the study's given variables
    published: Mapping[str, Any] | None = None  # the figures to compare with, as JSON can hold them
    statistics: tuple[str, ...] = ()
    narrowed: Callable[[str], "Layout"] | None = None
    """Given the JSON of a study with only some of these grid values and estimators, the layout of
    this study cut down to those."""

    def coordinates(self) -> dict[str, list[Any] | range]:
        return {
            **self.grid,
            "replication": range(self.replications),
            "estimator": list(self.estimators),
            "parameter": list(self.parameters),
            **({"statistic": list(self.statistics)} if self.statistics else {}),
        }

    def per_fit(self) -> tuple[str, ...]:
        """The variables that this cube has for each fit, in the order of writing."""
        dims = set(self.coordinates())
        return tuple(name for name in PER_FIT if dims.issuperset(VARIABLES[name].dims))

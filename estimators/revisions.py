"""Every correction that has changed a method's results. Cubes record the revision that made them.

A method begins at revision 1. Add a row whenever it gives other estimates, standard errors or
statuses for the same data and options, beyond rounding. A row that is released never changes.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .data.random_terms import split_random

FIRST_REVISION = 1

Options = Mapping[str, Any]
"""All of a method's options, with their defaults, and its ``formula``."""


class Correction(NamedTuple):
    method: str
    revision: int  # one more than the method's last
    reason: str  # what is different now, for a user
    applies: Callable[[Options], bool] = lambda options: True


def _has_hard_boundaries(options: Options) -> bool:
    """Whether the formula has an autoregression, or effects whose covariance may be singular."""
    terms = split_random(str(options["formula"]).partition("~")[2])[1]
    return any(
        term.kind == "ar1" or (term.kind == "correlated" and term.design.strip() != "1")
        for term in terms
    )


def _averages_trials(options: Options) -> bool:
    return options.get("correlated") == "mundlak" and bool(options.get("trials"))


_BOUNDARIES = "the search now finds peaks beside a boundary, and gives no errors on one"
# The methods that share the search, each with the revision that its correction made.
_SEARCHED = {"laplace": 2, "agq": 2, "ghq": 2, "sml": 2, "ep": 2, "mcem": 2}
_SEARCHED |= {"ce": 3, "em": 3, "glis": 4}
_MEANS = "the units' means now count trials"

CORRECTIONS = (
    Correction("auto", 2, "the default for crossed, serial and large models is now near-exact"),
    Correction(
        "ce",
        2,
        "the published objective now gives standard errors for its variances",
        lambda options: options["objective"] == "published",
    ),
    Correction("em", 2, "the latent variances now include the whole first term of (3.15)"),
    Correction(
        "glis",
        2,
        "tilted=False now holds the effects fixed, not the standardised effects",
        lambda options: not options["tilted"],
    ),
    Correction(
        "spj",
        2,
        "the split of the units no longer depends on the order or the coding of the regressors",
        lambda options: options["time_effects"],
    ),
    Correction(
        "glis",
        3,
        "a fit that stopped on a false peak now searches again",
        lambda options: options["family"] != "gaussian",
    ),
    *(
        Correction(method, revision, _BOUNDARIES, _has_hard_boundaries)
        for method, revision in _SEARCHED.items()
    ),
    *(
        Correction(method, revision + 1, _MEANS, _averages_trials)
        for method, revision in _SEARCHED.items()
    ),
    *(Correction(method, 2, _MEANS, _averages_trials) for method in ("mql", "ii-mql", "ii-lpm")),
)


def latest_revision(method: str) -> int:
    own = (one.revision for one in CORRECTIONS if one.method == method)
    return max(own, default=FIRST_REVISION)


def corrections_since(method: str, revision: int) -> list[Correction]:
    return [one for one in CORRECTIONS if one.method == method and one.revision > revision]

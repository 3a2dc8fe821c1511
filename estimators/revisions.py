"""Every correction that has changed a method's results. Cubes record the revision that made them.

A method begins at revision 1. Add a row whenever it gives other estimates, standard errors or
statuses for the same data and options, beyond rounding. A row that is released never changes.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

FIRST_REVISION = 1

Options = Mapping[str, Any]
"""All of a method's options, with their defaults, and its ``formula``."""


class Correction(NamedTuple):
    method: str
    revision: int  # one more than the method's last
    reason: str  # what is different now, for a user
    applies: Callable[[Options], bool] = lambda options: True


CORRECTIONS = (
    Correction("auto", 2, "the default for crossed and serial effects is now near-exact"),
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
)


def latest_revision(method: str) -> int:
    own = (one.revision for one in CORRECTIONS if one.method == method)
    return max(own, default=FIRST_REVISION)


def corrections_since(method: str, revision: int) -> list[Correction]:
    return [one for one in CORRECTIONS if one.method == method and one.revision > revision]

"""What a run does about estimators whose method has been corrected since their fits were stored."""

import warnings
from collections.abc import Collection, Sequence

from ..estimators.errors import DataWarning, InputError, unknown
from ..storage.writer import CubeWriter
from .console import say

Recompute = bool | str | Collection[str] | None
"""A label, several, or whether to take all."""


def name_estimators(recompute: Recompute, labels: Sequence[str]) -> list[str]:
    if recompute is None or isinstance(recompute, bool):
        return list(labels) if recompute else []
    named = [recompute] if isinstance(recompute, str) else recompute
    if not isinstance(named, Collection) or not all(isinstance(label, str) for label in named):
        raise InputError(
            f"recompute takes an estimator's label, a list of labels or True, not {recompute!r}."
        )
    for label in named:
        if label not in labels:
            raise unknown("estimator", label, labels, " to recompute")
    return list(named)


def choose_outdated(writer: CubeWriter, named: Collection[str], progress: bool) -> list[str]:
    """The named estimators that are outdated. Each other one that is outdated gets a warning.

    One that is up to date is left as it is, so the same command resumes a recomputation.
    """
    chosen = []
    for one in writer.outdated():
        if one.label in named:
            chosen.append(one.label)
            if progress:
                say(f"{one} Computing it again.")
        else:
            warnings.warn(
                f"The cube '{writer.path}' is outdated. {one} Any fit that is added will be mixed "
                f"with those. {one.offer}",
                DataWarning,
                stacklevel=4,
            )
    if named and not chosen and progress:
        say("Nothing needs to be computed again: no correction applies to what was named.")
    return chosen

"""Which revisions of their methods made a cube's fits, and what has been corrected since."""

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..estimators.registry import METHODS
from ..estimators.revisions import FIRST_REVISION, Options, corrections_since, latest_revision
from .schema import CODE, REVISIONS

Record = dict[str, list[int]]
"""For each estimator, the revisions of its method that made its fits: one, unless it is mixed."""

_LATER = "a later release of panelcube has corrected it"


class Outdated(NamedTuple):
    """An estimator with fits that this release would not give."""

    label: str
    method: str
    revisions: list[int]
    reasons: list[str]

    @property
    def mixed(self) -> bool:
        return len(self.revisions) > 1

    def __str__(self) -> str:
        numbers = " and ".join(map(str, self.revisions))
        held = (
            f"mixes fits by revisions {numbers}"
            if self.mixed
            else f"has fits by revision {numbers}"
        )
        return (
            f"Estimator '{self.label}' {held} of method '{self.method}', which is at revision "
            f"{latest_revision(self.method)} here: {'; '.join(self.reasons)}."
        )

    @property
    def offer(self) -> str:
        return (
            f"To compute it again and keep the others, run the study with --recompute {self.label} "
            f"(recompute={self.label!r} in pc.run)."
        )


def latest_record(study: Mapping[str, Any]) -> Record:
    return {label: [latest_revision(method)] for label, method in _methods(study).items()}


def stored_record(attributes: Mapping[str, Any]) -> Record:
    """A cube without a record is from before any correction."""
    stored = json.loads(attributes.get(REVISIONS, "{}"))
    return {label: stored.get(label, [FIRST_REVISION]) for label in _methods(_study(attributes))}


def find_outdated(attributes: Mapping[str, Any]) -> list[Outdated]:
    study = _study(attributes)
    record = stored_record(attributes)
    found = []
    for label, method in _methods(study).items():
        revisions = record[label]
        reasons = _reasons(study, label, min(revisions), latest_revision(method))
        if max(revisions) > latest_revision(method):
            reasons.append(_LATER)
        if reasons:
            found.append(Outdated(label, method, revisions, reasons))
    return found


def outdated_in(data: xr.Dataset) -> list[Outdated]:
    """Among the estimators of a cube, a selection from one, or a summary."""
    found = find_outdated(data.attrs)
    if "estimator" not in data.coords:
        return found
    return [one for one in found if one.label in np.atleast_1d(data["estimator"]).tolist()]


def revision_notes(data: xr.Dataset) -> list[str]:
    return [f"{one} {one.offer}" for one in outdated_in(data)]


def corrected_between(earlier: xr.Dataset, cube: xr.Dataset) -> list[str]:
    """A sentence for each estimator whose fits in the two differ by a correction."""
    before = stored_record(earlier.attrs)
    study = _study(cube.attrs)
    sentences = []
    for label, revisions in stored_record(cube.attrs).items():
        both = (*before.get(label, revisions), *revisions)
        if reasons := _reasons(study, label, min(both), max(both)):
            sentences.append(f"Estimator '{label}' was corrected meanwhile: {'; '.join(reasons)}.")
    return sentences


def _study(attributes: Mapping[str, Any]) -> dict[str, Any]:
    study: dict[str, Any] = json.loads(attributes.get("study", "{}"))
    return study


def _methods(study: Mapping[str, Any]) -> dict[str, str]:
    """A user's function has a digest of its code instead of a revision."""
    estimators = study.get("estimators", {})
    return {label: one["method"] for label, one in estimators.items() if CODE not in one}


def _reasons(study: Mapping[str, Any], label: str, after: int, up_to: int) -> list[str]:
    """Of the corrections between two revisions that apply to an estimator in any cell."""
    return [
        one.reason
        for one in corrections_since(study["estimators"][label]["method"], after)
        if one.revision <= up_to and any(map(one.applies, _options(study, label)))
    ]


def _options(study: Mapping[str, Any], label: str) -> Iterator[Options]:
    """An estimator's options, for each combination of those that the grid varies."""
    own = study["estimators"][label]
    defaults = {field.name: field.default for field in fields(METHODS[own["method"]])}
    varied = {name: values for name, values in study["grid"].items() if name in defaults}
    for values in itertools.product(*varied.values()):
        yield defaults | dict(zip(varied, values, strict=True)) | own

"""Which statistics a study's cube holds."""

from collections.abc import Sequence

from ...estimators.errors import InputError, unknown
from ...tasks.statistics import KINDS
from .draft import Draft


def check_kinds(kinds: Sequence[str]) -> tuple[str, ...]:
    """In one order, however the study lists them."""
    for kind in kinds:
        if kind not in KINDS:
            raise unknown("kind of statistic", kind, KINDS)
    return tuple(kind for kind in KINDS if kind in kinds)


def name_statistics(kinds: Sequence[str], draft: Draft) -> tuple[str, ...]:
    """Every one that some estimator gives in some cell."""
    names: dict[str, None] = {}
    for kind in kinds:
        given = [
            name
            for cell, estimators in zip(draft.cells, draft.known, strict=True)
            for model, known in zip(cell.models, estimators, strict=True)
            for name in KINDS[kind].names(cell.source, model, known.parameters)
        ]
        if not given:
            raise InputError(
                f"No estimator here gives the statistics '{kind}', which need {KINDS[kind].needs}."
            )
        names |= dict.fromkeys(given)
    return tuple(names)

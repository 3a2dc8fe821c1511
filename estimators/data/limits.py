"""Limits on formulas and design matrices. Each is checked before the work that it guards."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache

from ..errors import InputError
from .random_terms import top_level

MOST_CHARACTERS = 100_000
MOST_NESTING = 30
MOST_COLUMNS = 5_000
MOST_RANDOM_COLUMNS = 1_000

_BRACKET = re.compile(r"[([{]|[)\]}]")


def check_formula_size(text: str, unquoted: str) -> None:
    """``unquoted`` is the formula with its quoted names and text blanked out."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}."
        )
    depth = 0
    for bracket in _BRACKET.findall(unquoted):
        depth += 1 if bracket in "([{" else -1
        if depth > MOST_NESTING:
            raise InputError(f"The formula nests brackets past the limit of {MOST_NESTING} deep.")


def check_random_count(count: int) -> None:
    if count > MOST_RANDOM_COLUMNS:
        raise InputError(
            f"The formula gives a row {count:,} random effects; the limit is "
            f"{MOST_RANDOM_COLUMNS:,}."
        )


def check_term_count(right: str) -> None:
    """Thirty names joined by * would be a billion terms, so count them before they are made."""
    if _count_terms(right.replace("**", "^")) > MOST_COLUMNS:
        raise InputError(f"The formula expands past the limit of {MOST_COLUMNS:,} terms.")


def _count_terms(text: str) -> int:
    """As if all names were different. Counts stop growing once they are past the limit."""
    total = 0
    for _, summand in top_level(text, ("+", "-")):
        crossed = 0
        for operator, product in top_level(summand, ("*", "/")):
            count = math.prod(_count_factors(product))
            crossed += count + crossed * count * (operator == "*")
            crossed = min(crossed, MOST_COLUMNS + 1)
        total += crossed
    return total


def _count_factors(product: str) -> Iterator[int]:
    for _, factor in top_level(product, (":",)):
        base, *powers = (piece.strip() for _, piece in top_level(factor, ("^",)))
        count = min(_count_terms(base[1:-1]) if base.startswith("(") else 1, MOST_COLUMNS + 1)
        for power in powers:
            digits = power.strip("() ")
            order = int(digits[:9]) if digits.isdecimal() else 1
            # Formulaic goes through every ordered choice of `order` terms, repeats included.
            if order > MOST_NESTING or count**order > 200 * MOST_COLUMNS:
                yield MOST_COLUMNS + 1
                return
            count = sum(math.comb(count, k) for k in range(1, order + 1))
        yield count


def check_design_size(widths: dict[str, int], rows: int, random: bool) -> None:
    """``widths`` holds the number of columns that each term gives."""
    total = sum(widths.values())
    if random:
        check_random_count(total)
    if total > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The formula gives {_many(total)} columns, {_many(widths[widest])} of them from "
            f"'{widest}'; the limit is {MOST_COLUMNS:,}. For a factor with many levels use unit "
            "effects, or a random intercept."
        )
    if 8 * rows * total > _memory() / 2:
        raise InputError(
            f"The regressors, {rows:,} rows of {total:,} columns, would take "
            f"{8 * rows * total / 1e9:,.1f} GB; the limit is half of this machine's memory, "
            f"{_memory() / 2e9:,.1f} GB."
        )


def _many(count: int) -> str:
    return f"{count:,}" if count < 10**18 else "countless"


@cache
def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return math.inf

"""Finding the random-effect terms in a formula's text, which formulaic cannot read."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from ..errors import InputError

Kind = Literal["correlated", "independent", "ar1", "rw"]
SERIES = ("ar1", "rw")
"""The kinds whose effects are states over time."""

_NAME = r"\s*(?:[^\W\d][\w.]*|`[^`]*`)\s*"
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\|\||.""", re.DOTALL)
_STATE_SPACE = re.compile(rf"(ar1|rw)\s*\(({_NAME})(?:\|({_NAME}))?\)")


class Written(NamedTuple):
    """One term as written. For a state-space term, ``design`` is the time column."""

    kind: Kind
    design: str
    group: tuple[str, ...]  # the columns whose combinations are its levels


def split_random(right: str) -> tuple[str, list[Written]]:
    """The fixed part of a right-hand side, and its random terms with ``a/b`` expanded."""
    fixed, random = [], []
    for sign, piece in top_level(right, ("+", "-")):
        found = list(_read(piece.strip()))
        if found and sign == "-":
            raise InputError(f"The random term '{piece.strip()}' cannot be subtracted.")
        random += found
        fixed += [] if found else [sign + piece]
    text = "".join(fixed).strip()
    return (text.removeprefix("+") or "1") if random else right, random


def top_level(text: str, separators: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """The pieces between separators outside any brackets, each with the separator before it."""
    depth, before, piece = 0, "", ""
    for token in _TOKEN.findall(text):
        if depth == 0 and token in separators:
            yield before, piece
            before, piece = token, ""
        else:
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            piece += token
    yield before, piece


def _read(piece: str) -> Iterator[Written]:
    if re.match(r"(ar1|rw)\s*\(", piece):
        match = _STATE_SPACE.fullmatch(piece)
        if match is None:
            raise InputError(f"Cannot read '{piece}': write ar1(time), or ar1(time | group).")
        yield Written(
            "rw" if match[1] == "rw" else "ar1",
            _column(match[2]),
            (_column(match[3]),) if match[3] else (),
        )
        return
    parts = list(top_level(piece[1:-1], ("|", "||"))) if piece[:1] + piece[-1:] == "()" else []
    if len(parts) != 2:
        return
    (_, design), (bar, grouping) = parts
    group: tuple[str, ...] = ()
    for _, level in top_level(grouping, ("/",)):
        names = [name for _, name in top_level(level, (":",))]
        if not design.strip() or not all(re.fullmatch(_NAME, name) for name in names):
            raise InputError(f"Cannot read '{piece}': write (1 + x | g), (1 | a/b) or (1 | a:b).")
        group += tuple(map(_column, names))
        yield Written("correlated" if bar == "|" else "independent", design, group)


def _column(name: str) -> str:
    return name.strip().strip("`")

"""Column names as people type them: in another letter case, or with other spaces or accents."""

import unicodedata
from collections.abc import Iterable

from ..errors import InputError, listing

_INVISIBLE = "\ufeff\u200b"


def name_key(name: object) -> str:
    """Equal for names that differ only in letter case, spacing or the encoding of accents."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).strip(_INVISIBLE)


def find_name(name: str, available: Iterable[object], kind: str = "column") -> object | None:
    """``name`` itself, or else the only name that it is another spelling of."""
    key = name_key(name)
    matches = [other for other in dict.fromkeys(available) if name_key(other) == key]
    if name in matches:
        return name
    if len(matches) > 1:
        raise InputError(
            f"The {kind} '{name}' could be any of {listing(map(repr, matches))}. Write it exactly."
        )
    return matches[0] if matches else None


def describe_spellings(names: Iterable[str], available: Iterable[object]) -> str:
    """A note on the names that the data spell differently. No column may go by two names."""
    used: dict[object, str] = {}
    for name in names:
        found = find_name(name, available)
        if used.setdefault(found, name) != name:
            raise InputError(
                f"'{used[found]}' and '{name}' both mean the column '{found}'. Spell it one way."
            )
    pairs = [f"'{name}' is '{found}'" for found, name in used.items() if found != name]
    return f"Columns: {listing(pairs)} in the data."

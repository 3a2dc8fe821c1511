"""One reading of one file: what is wanted from it, and what the user must be told."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ...estimators.data.names import find_name, name_key
from ...estimators.data.panel import PROVENANCE, Provenance, Role
from ...estimators.errors import InputError, unknown
from ...estimators.method import option
from ...estimators.options import changed_options, configure, option_names
from ...estimators.registry import METHODS

Mark = Literal[".", ","]


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """What a file does not say about itself."""

    sheet: str | None = option(None, "name of the workbook's sheet")
    encoding: str | None = option(None, "of a text file that is not Unicode, such as cp1251")
    decimal: Mark | None = option(None, "the decimal mark")
    missing: tuple[str, ...] | None = option(None, "further codes for a missing value")
    labels: bool = option(True, "whether the value labels of Stata and SPSS make factors")

    def __post_init__(self) -> None:
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise InputError(f"Unknown encoding '{self.encoding}'. Try cp1252, say.") from None

    def allow(self, names: Iterable[str], what: str) -> None:
        """An option that does not apply is an error, never ignored."""
        if strays := sorted(set(changed_options(self)) - set(names)):
            raise InputError(f"The option '{strays[0]}' does not apply to {what}.")


NO_OPTIONS = FileOptions()
FILE_OPTIONS = tuple(option_names(FileOptions))


def split_options(options: Mapping[str, Any]) -> tuple[FileOptions, dict[str, Any]]:
    """The options for reading the file, and the others."""
    others = {name: value for name, value in options.items() if name not in FILE_OPTIONS}
    given = {name: options[name] for name in FILE_OPTIONS if options.get(name) is not None}
    if not given:
        return NO_OPTIONS, others
    if isinstance(given.get("sheet"), int):
        given["sheet"] = str(given["sheet"])
    if not isinstance(codes := given.get("missing", ""), str):
        given["missing"] = [
            str(code) for code in (codes if isinstance(codes, Iterable) else [codes])
        ]
    return configure(FileOptions, given, "option", "the data file"), others


def check_spelling(names: Iterable[str]) -> None:
    """Raise for a name that no method takes, and that is nearly an option for files."""
    known = {name for method in METHODS.values() for name in option_names(method)}
    for name in set(names) - known:
        if set(get_close_matches(name, [*known, *FILE_OPTIONS], n=1)) & set(FILE_OPTIONS):
            raise unknown("option", name, FILE_OPTIONS, " for a data file")


@dataclass
class Source:
    path: Path
    roles: Mapping[str, Role]  # of the columns that a model reads
    options: FileOptions
    everything: bool = False  # whether the other columns are wanted too
    facts: list[str] = field(default_factory=list)  # how the file was understood
    warnings: list[str] = field(default_factory=list)
    labelled: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # the codes behind factors

    def matches(self, cells: Iterable[object]) -> int:
        """How many of the model's columns these cells name."""
        return len({name_key(name) for name in self.roles} & set(map(name_key, cells)))

    def wanted(self, names: list[str]) -> dict[str, Role]:
        """The file's own names for the columns to read."""
        roles: dict[str, Role] = dict.fromkeys(names, "value") if self.everything else {}
        for name, role in self.roles.items():
            found = find_name(name, names)
            if names.count(str(found)) > 1:
                raise InputError(f"The data have more than one column named '{found}'.")
            if found is not None:
                roles[str(found)] = role
        return roles

    def missing_codes(self, role: Role) -> list[str]:
        """The user's codes that apply to a column. Among ids, 99 is a unit like any other."""
        return [code for code in self.options.missing or () if role != "id" or not code.isdigit()]

    def is_missing(self, values: pd.Series, role: Role) -> pd.Series:
        """Where a column that has a type holds one of the user's codes."""
        codes = pd.Series(self.missing_codes(role), dtype=object)
        return values.isin([*codes, *pd.to_numeric(codes, errors="coerce").dropna()])

    def state(self, fact: str) -> None:
        if fact not in self.facts:
            self.facts.append(fact)

    def label(self, table: pd.DataFrame) -> pd.DataFrame:
        notes = (f"File: '{self.path.name}': {'; '.join(self.facts)}.",) if self.facts else ()
        labelled = tuple(self.labelled.items())
        table.attrs = {PROVENANCE: Provenance(notes, tuple(self.warnings), labelled)}
        return table

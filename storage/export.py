"""Summaries as files. Labels are the user's text, and stay text in every format."""

import os
import re
from collections.abc import Callable, Sequence

import pandas as pd
import xarray as xr

from ..estimators.errors import InputError, listing, unknown
from ..estimators.summary import format_number
from .paths import user_path
from .summaries import is_summary, summarize
from .tables import main_columns, summary_frame

_FORMATS = (".csv", ".parquet", ".md", ".tex")
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after a row's end these would be arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
_LIGATURE = re.compile(r"([-',])(?=\1)")  # TeX would join these into a dash or a quotation mark
_MARKDOWN = re.compile(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def export(
    cube: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    measures: Sequence[str] | None = None,
) -> None:
    """Write the summary of a cube, or one from ``summarize``, as .csv, .parquet, .md or .tex.

    The first two hold every measure in full precision, and the others the main ones, rounded.
    ``measures`` chooses instead; Markdown and LaTeX then put Monte Carlo errors in brackets.
    """
    suffix = check_format(path)
    summary = cube if is_summary(cube) else summarize(cube)
    write_table(summary_table(summary, measures, suffix in (".csv", ".parquet")), path)


def summary_table(
    summary: xr.Dataset, measures: Sequence[str] | None, exact: bool, interval: str | None = None
) -> pd.DataFrame:
    """Numbers if ``exact``, and otherwise text."""
    if exact:
        return _chosen_columns(summary, measures)
    return _with_errors(summary, measures) if measures else main_columns(summary, interval)


def check_format(path: str | os.PathLike[str]) -> str:
    suffix = user_path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"Cannot tell the format of '{path}'. End it in one of {listing(_FORMATS)}."
        )
    return suffix


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """For Markdown and LaTeX the cells must be text already."""
    suffix = check_format(path)
    writers: dict[str, Callable[[pd.DataFrame], str]] = {".csv": to_csv, ".md": to_markdown}
    content = (
        table.to_parquet(index=False)
        if suffix == ".parquet"
        else writers.get(suffix, to_latex)(table).encode()
    )
    write_file(path, content)


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    try:
        user_path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write '{path}': {error.strerror}.") from None


def _chosen_columns(summary: xr.Dataset, measures: Sequence[str] | None) -> pd.DataFrame:
    """These measures with their errors and counts, or all."""
    frame = summary_frame(summary)
    names = [m + end for m in _checked(summary, measures) for end in ("", "_mcse", "_n")]
    return frame[[name for name in names if name in frame] or frame.columns].reset_index()


def _with_errors(summary: xr.Dataset, measures: Sequence[str]) -> pd.DataFrame:
    """As text: each measure with its Monte Carlo error in brackets."""
    frame = summary_frame(summary)
    cells = pd.DataFrame(index=frame.index)
    for name in _checked(summary, measures):
        cells[name] = frame[name].map(format_number)
        if (error := frame.get(f"{name}_mcse")) is not None:
            cells[name] += error.map(lambda e: "" if pd.isna(e) else f" ({format_number(e)})")
    return cells.reset_index().astype(str)


def _checked(summary: xr.Dataset, measures: Sequence[str] | None) -> list[str]:
    known = [name for name in map(str, summary) if not name.endswith(("_mcse", "_n"))]
    chosen = [measures] if isinstance(measures, str) else list(dict.fromkeys(measures or ()))
    for name in chosen:
        if name not in known:
            raise unknown("measure", name, known)
    return chosen


def to_csv(table: pd.DataFrame) -> str:
    """A spreadsheet would run text that begins like a formula, so that gets an apostrophe."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell

    text = {name: table[name].map(inert) for name in table.select_dtypes(exclude="number")}
    safe = table.assign(**text).rename(columns=inert)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def to_markdown(table: pd.DataFrame) -> str:
    header, *rows = _rows(table, lambda text: _MARKDOWN.sub(r"\\\g<0>", text))
    rule = ["---:" if right else "---" for right in numeric_columns(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def to_latex(table: pd.DataFrame) -> str:
    """A ``tabular`` with the rules of the package booktabs."""
    header, *rows = _rows(table, _as_latex)
    right = numeric_columns(table)
    body = [
        [
            re.sub(r"^-(?=\d)", "$-$", cell) if number else cell
            for cell, number in zip(row, right, strict=True)
        ]
        for row in rows
    ]
    first, *lines = (" & ".join(row) + r" \\" for row in (header, *body))
    begin = rf"\begin{{tabular}}{{{''.join('r' if one else 'l' for one in right)}}}"
    return "\n".join(
        [begin, r"\toprule", first, r"\midrule", *lines, r"\bottomrule", "\\end{tabular}\n"]
    )


def _as_latex(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", text.translate(str.maketrans(_LATEX)))


def numeric_columns(table: pd.DataFrame) -> list[bool]:
    return [bool(table[name].astype(str).str.fullmatch(r"[-+\d.,e ()]+").all()) for name in table]


def _rows(table: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[escape(" ".join(str(cell).split())) for cell in row] for row in rows]

"""Reading the TOML files that users write."""

import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Any

from ..estimators.errors import DataWarning, InputError
from ..storage.text import WESTERN, detect_encoding

MOST_BYTES = 10**7

# Backslashes that stand alone, in the value of a key that takes a path.
_WINDOWS_PATH = re.compile(
    r"""^[ \t]*(?:data|out|published|study|table)[ \t]*=[ \t]*"""
    r'''"(?:[^"\\\n]|\\(?![\\"]|[uU][0-9a-fA-F]{4}))*"''',
    re.M,
)


def read_toml(path: Path, name: str) -> dict[str, Any]:
    """The file's content. Errors call it ``name``."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"'{name}' is past the limit of {MOST_BYTES:,} bytes for a study.")
        text = _decode(path.read_bytes(), name)
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read '{name}': {error.strerror}.") from None
    except RecursionError:
        raise InputError(f"'{name}' nests its brackets too deep to be read.") from None
    except InputError:
        raise
    except ValueError as error:
        hint = _hint(text, str(error))
        raise InputError(f"'{name}' is not valid TOML: {error}.{hint}") from None


def _decode(raw: bytes, name: str) -> str:
    """With plain line ends. A code page can only change names, and a wrong name is an error."""
    try:
        text = raw.decode(encoding := detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode(encoding, WESTERN)
        message = f"'{name}' is not UTF-8, so it is read as cp1252. Save it as UTF-8."
        warnings.warn(message, DataWarning, stacklevel=6)
    text = re.sub(r"\r\n?", "\n", text)
    # In a path such as "C:\temp\new.csv", TOML would read a tab and a new line.
    return _WINDOWS_PATH.sub(lambda match: re.sub(r"\\", "/", match[0]), text)


def _hint(text: str, error: str) -> str:
    """Name a character that looks right on the screen."""
    at = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(at[1]) - 1] if at else ""
    odd = re.search("[\u00a0\u2018\u2019\u201c\u201d\u2212]", line)
    return f" That line holds a {unicodedata.name(odd[0]).lower()}; retype it." if odd else ""

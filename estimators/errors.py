"""The errors and warnings that users see, and helpers that word them."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

_LISTED = 20


class InputError(ValueError):
    """Data, a formula, an option or a study cannot be used. The message names the cause."""


class ConvergenceWarning(UserWarning):
    """A fit ended with a status other than ``converged``."""


class DataWarning(UserWarning):
    """The data do not support the model as written, so a regressor was dropped, for instance."""


def warn_of_data(message: str) -> None:
    """A ``DataWarning`` at the user's own line, however deep in the package its cause is."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("panelcube."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DataWarning, stacklevel=level)


def listing(names: Iterable[object]) -> str:
    """Join names with commas, cutting a long list short."""
    items = [str(name) for name in names]
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def counted(count: float, noun: str) -> str:
    """Word a count: ``1 row``, ``2,400 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a misspelt name, with the nearest known one and the full choice."""
    choices = [str(choice) for choice in known]
    by_folded = {choice.casefold().strip(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1)
    hint = f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
    return InputError(f"Unknown {kind} '{name}'{where}.{hint} Choose from: {listing(choices)}.")

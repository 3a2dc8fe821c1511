"""Progress and messages, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 10.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Yields a function that takes the replications done, and their total as it now stands.

    A terminal or a notebook gets a bar, and a log file a line now and then.
    """
    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        "replications",
        TimeRemainingColumn(),
        "remaining",
    )
    with Progress(*columns, console=console, disable=not (shown and live)) as bar:
        task = bar.add_task("", total=total)
        last_line = time.monotonic()

        def show(done: int, total: int) -> None:
            nonlocal last_line
            bar.update(task, completed=done, total=total)
            state = bar.tasks[0]
            due = state.finished or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
            if shown and not live and due and state.time_remaining is not None:
                left = timedelta(seconds=round(state.time_remaining))
                say(f"{state.completed:,.0f}/{total:,} replications, {left} remaining")
                last_line = time.monotonic()

        yield show

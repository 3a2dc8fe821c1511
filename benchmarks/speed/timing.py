"""One rule for timing every Python package."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

Found = TypeVar("Found")
MOST_RUNS, ENOUGH_SECONDS = 101, 3.0


def median_seconds(work: Callable[[], Found]) -> tuple[float, Found]:
    """Repeat for a few seconds. The first run only warms up, unless it leaves no time for more."""
    seconds: list[float] = []
    while len(seconds) <= MOST_RUNS and sum(seconds) < ENOUGH_SECONDS:
        began = time.perf_counter()
        found = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[1:] or seconds), found


def shown(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"

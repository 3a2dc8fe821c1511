"""Timing in turns, because a shared machine's speed can double from one second to the next."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Burst = Callable[[float], float]
"""Repeats some work for at least so many seconds, and gives the median time."""
TURN, LONGEST_TURN = 0.1, 4.0


def burst(work: Callable[[], Any]) -> Burst:
    def repeat(least: float) -> float:
        seconds: list[float] = []
        while not seconds or sum(seconds) < least:
            began = time.perf_counter()
            work()
            seconds.append(time.perf_counter() - began)
        return statistics.median(seconds)

    return repeat


def in_turns(slower: Burst, faster: Burst, seconds: float = 5.0) -> tuple[float, float, float]:
    """The median time of each, and the median ratio of turns that followed one another."""
    pairs, spent = [], 0.0
    while spent < seconds:
        first = slower(TURN)
        pairs.append((first, faster(min(max(first, TURN), LONGEST_TURN))))
        spent += 2 * max(first, TURN)
    one, other = map(statistics.median, zip(*pairs, strict=True))
    return one, other, statistics.median(a / b for a, b in pairs)


@contextmanager
def one_core() -> Iterator[None]:
    """Cores differ in speed too, so this process and those that it starts share one."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def shown(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"

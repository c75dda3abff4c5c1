"""Threads within one participant: NumPy, SciPy and the compiled loops release the GIL."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a whole run, so more would cost memory for little time.
MAX_THREADS = 4


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], nprocs: int
) -> list[Result]:
    """Return `function` of each item, in order, using at most `nprocs` threads."""
    if nprocs <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(min(nprocs, MAX_THREADS))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)

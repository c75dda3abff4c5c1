"""Stages announce themselves to the log, which the command line shows and benchmarks time."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("retinobids")


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log a stage's start, and its end in a record with `stage` and `seconds` attributes."""
    log.info("%s", name)
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    log.debug("%s took %.1f s", name, seconds, extra={"stage": name, "seconds": seconds})

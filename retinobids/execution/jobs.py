"""A named piece of work and its outcome, the same for every executor."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from retinobids.core.errors import RetinobidsError
from retinobids.core.progress import log
from retinobids.execution.failures import explain

Result = TypeVar("Result")


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """How a job ended: with a `result` or an `error`, and how many warnings it logged."""

    name: str
    result: Result | None = None
    error: RetinobidsError | None = None
    seconds: float = 0.0
    warnings: int = 0


@dataclass(frozen=True)
class Job(Generic[Result]):
    """`work` must survive pickling: a module's function, or a `partial` of one."""

    name: str
    work: Callable[[], Result]
    output_dir: Path

    def attempt(self) -> Outcome[Result]:
        """Do the work in this process; a failure becomes part of the outcome."""
        start = time.perf_counter()
        result, failure = None, None
        with _named_records(self.name) as levels:
            try:
                result = self.work()
            except BrokenPipeError:  # Nobody reads the output any more, whichever job writes it.
                raise
            except Exception as error:  # noqa: BLE001 (one job's fault must not stop the others)
                failure = explain(error, self.name, self.output_dir)
        seconds = time.perf_counter() - start
        return Outcome(self.name, result, failure, seconds, levels.count(logging.WARNING))


@contextmanager
def _named_records(name: str) -> Iterator[list[int]]:
    """Give log records a `job` attribute, since parallel jobs interleave; list their levels."""
    levels: list[int] = []

    def name_record(record: logging.LogRecord) -> bool:
        record.job = name
        levels.append(record.levelno)
        return True

    log.addFilter(name_record)
    try:
        yield levels
    finally:
        log.removeFilter(name_record)

"""Writing so that a killed run or a full disk leaves earlier results whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from retinobids.core.errors import CannotCreateError, StorageError

# BIDS tools pass over hidden folders.
WORK_FOLDER = ".retinobids"


def make_folder(folder: Path) -> None:
    """Create an output folder, or say why that cannot be done."""
    remedy = "Choose an output folder that you can write to."
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CannotCreateError(folder, f"cannot be created ({error.strerror})", remedy) from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise CannotCreateError(folder, "is not writable", remedy)


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    """Turn a failure of the disk while `path` is written into a message."""
    try:
        yield
    except OSError as error:
        fault = f"could not be written ({error.strerror or error})"
        remedy = "Free some space or check the disk, then run again; earlier results are intact."
        raise StorageError(path, fault, remedy) from error


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same ending, which replaces `path` if the block succeeds."""
    make_folder(path.parent)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])}")
    try:
        with storage_errors(path):
            yield partial
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def exclusive(output_dir: Path, name: str) -> Iterator[None]:
    """Wait until no other run works on `output_dir / name`, and clear up after a killed one."""
    work = output_dir / WORK_FOLDER
    make_folder(output_dir)
    make_folder(work)
    with FileLock(work / f"{name}.lock"):
        _settle(output_dir, name)
        yield


@contextmanager
def staged_folder(output_dir: Path, name: str) -> Iterator[Path]:
    """Yield an empty stand-in for `output_dir`; if the block succeeds, publish what is in it.

    The stand-in's folder `name` replaces ``output_dir / name`` whole. Everything else in it, such
    as a report, then replaces its namesake. Call this inside `exclusive`.
    """
    work = output_dir / WORK_FOLDER
    staging, retired = work / f"{name}.partial", work / f"{name}.retired"
    try:
        with storage_errors(output_dir / name):
            (staging / name).mkdir(parents=True)
            yield staging
            # From this rename on the new results are complete, and `_settle` finishes the move.
            staging.rename(work / f"{name}.complete")
    finally:
        with storage_errors(retired):
            _settle(output_dir, name)


def _settle(output_dir: Path, name: str) -> None:
    """Publish a complete staging folder, and drop a partial one."""
    work = output_dir / WORK_FOLDER
    complete, retired = work / f"{name}.complete", work / f"{name}.retired"
    if complete.is_dir():
        retired.mkdir(exist_ok=True)
        for entry in sorted(complete.iterdir(), key=lambda entry: entry.name != name):
            target = output_dir / entry.name
            if entry.is_dir() and target.exists():
                target.rename(retired / entry.name)
            entry.replace(target)
    for leftover in (complete, retired, work / f"{name}.partial"):
        shutil.rmtree(leftover, ignore_errors=True)

"""Writing a file so that a killed run or a full disk leaves the earlier one whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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

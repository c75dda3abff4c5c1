"""Cache and scratch folders for the libraries, when the usual ones are read-only or absent.

Stand-ins are private and removed on exit: a folder with a fixed name would let another user of the
machine choose the code that numba loads. Worker processes inherit them.
"""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from retinobids.execution.resources import environment

CACHE_VARIABLES = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME")


def use_writable_caches() -> None:
    """Give numba and matplotlib a temporary cache folder if they cannot write to their own."""
    os.environ.update(_cache_variables())


@contextmanager
def writable_scratch(output_dir: Path) -> Iterator[None]:
    """Keep temporary files with the output meanwhile, if the system has no place for them.

    /dev/shm will not do: it is small, and the BIDS validator refuses to read below /dev.
    """
    if any(map(_is_writable, _temporary_folders())) or not _can_create(output_dir):
        yield
        return
    earlier, tempfile.tempdir = tempfile.tempdir, str(_private_folder(nearest_existing(output_dir)))
    try:
        with environment({"TMPDIR": tempfile.tempdir}), environment(_cache_variables()):
            yield
    finally:
        tempfile.tempdir = earlier


def _cache_variables() -> dict[str, str]:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if _can_create(Path(cache)):
        return {}
    # /dev/shm stays writable under `docker run --read-only`.
    parent = next(filter(_is_writable, [*_temporary_folders(), Path("/dev/shm")]), None)
    if parent is None:  # numba then compiles without a cache.
        return {}
    folder = _private_folder(parent)
    return {
        name: str(folder / name.lower())
        for name in CACHE_VARIABLES
        if name not in os.environ or not _can_create(Path(os.environ[name]))
    }


def nearest_existing(folder: Path) -> Path:
    """Return `folder`, or else the nearest of its parents that exists."""
    return next(each for each in (folder, *folder.parents) if os.path.lexists(each))


def _temporary_folders() -> list[Path]:
    return [Path(folder) for folder in (os.environ.get("TMPDIR"), "/tmp") if folder]


def _private_folder(parent: Path) -> Path:
    folder = Path(tempfile.mkdtemp(prefix=".retinobids-", dir=parent))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_writable(folder: Path) -> bool:
    return os.access(folder, os.W_OK | os.X_OK) and folder.is_dir()


def _can_create(folder: Path) -> bool:
    return folder.is_absolute() and _is_writable(nearest_existing(folder))

"""Cache and scratch folders for the libraries, when the usual ones are read-only or absent."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

CACHE_VARIABLES = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "DENO_DIR", "XDG_CACHE_HOME")


def use_writable_caches(last_resort: Path | None = None) -> None:
    """Point the libraries at a private temporary folder if they cannot write to their own.

    Worker processes inherit it, and so share compiled code. It is removed on exit: a folder with
    a fixed name would let another user of the machine choose the code that numba loads.

    Parameters
    ----------
    last_resort
        Where to make it if the system has no temporary folder, as in a read-only container.
    """
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    usual = [Path(folder) for folder in (os.environ.get("TMPDIR"), "/tmp") if folder]
    if _can_create(Path(cache)) and any(map(_is_writable, usual)):
        return
    parent = next(filter(_is_writable, [*usual, Path("/dev/shm"), last_resort]), None)
    if parent is None:  # numba then compiles without a cache.
        return
    folder = Path(tempfile.mkdtemp(prefix=".retinobids-", dir=parent))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if parent not in usual:
        os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
    for name in CACHE_VARIABLES:
        if name not in os.environ or not _can_create(Path(os.environ[name])):
            os.environ[name] = str(folder / name.lower())


def _is_writable(folder: Path | None) -> bool:
    return folder is not None and os.access(folder, os.W_OK | os.X_OK) and folder.is_dir()


def _can_create(folder: Path) -> bool:
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    return folder.is_absolute() and _is_writable(existing)

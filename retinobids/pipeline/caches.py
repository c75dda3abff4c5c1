"""Cache folders for the libraries that need one, when the home folder is read-only or absent."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

CACHE_VARIABLES = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "DENO_DIR", "XDG_CACHE_HOME")


def use_writable_caches() -> None:
    """Point the libraries at a private temporary folder if their usual one cannot be written.

    Worker processes inherit it, and so share compiled code. It is removed on exit: a folder with
    a fixed name would let another user of the machine choose the code that numba loads.
    """
    usual = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if _can_create(Path(usual)):
        return
    try:
        folder = Path(tempfile.mkdtemp(prefix="retinobids-"))
    except OSError:  # Nothing is writable; numba then compiles without a cache.
        return
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for name in CACHE_VARIABLES:
        if name not in os.environ or not _can_create(Path(os.environ[name])):
            os.environ[name] = str(folder / name.lower())


def _can_create(folder: Path) -> bool:
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    return folder.is_absolute() and existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)

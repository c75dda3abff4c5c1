"""Results of finished jobs, kept until their fellows have finished too."""

import hashlib
import pickle
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from retinobids import __version__
from retinobids.io.formats.atomic import WORK_FOLDER, atomic_file


class KeptResults:
    """A hidden folder of the output for one `key` and release; with no key nothing is kept."""

    def __init__(self, output_dir: Path, key: str | None) -> None:
        self.enabled = key is not None
        # The inode keeps pickles that came with a copy of someone's output from being loaded.
        inode = output_dir.stat().st_ino if self.enabled else 0
        self.folder = output_dir / WORK_FOLDER / "jobs" / _digest(f"{__version__} {inode} {key}")

    def load(self, names: Iterable[str]) -> dict[str, Any]:
        """Return the results that an earlier run left."""
        files = {name: self.folder / _digest(name) for name in names if self.enabled}
        found = {name: file for name, file in files.items() if file.is_file()}
        return {name: pickle.loads(file.read_bytes()) for name, file in found.items()}

    def add(self, name: str, result: object) -> None:
        """Keep one job's result."""
        if self.enabled:
            with atomic_file(self.folder / _digest(name)) as file:
                file.write_bytes(pickle.dumps(result))

    def discard(self) -> None:
        """Remove the results, which the caller now holds, and those of outdated keys."""
        if self.enabled:
            shutil.rmtree(self.folder.parent, ignore_errors=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]

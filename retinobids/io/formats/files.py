"""Opening the user's files, with a plain message for each way in which that fails."""

import codecs
import errno
import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile

from retinobids.core.errors import InputError, MissingInputError, StorageError, suggestion
from retinobids.io.formats.limits import MAX_TEXT_BYTES, check_limit

_POINTERS = {
    b"/annex/objects/": "Fetch it with `datalad get` or `git annex get`.",
    b"version https://git-lfs": "Fetch it with `git lfs pull`.",
}
# SMB's Minshall and French form, that of Windows' Services for Unix, and Cygwin's two.
_FLATTENED_LINKS = {
    rb"XSym\n\d{4}\n[0-9a-fA-F]{32}\n([^\n]+)": "utf-8",
    rb"IntxLNK\x01(.+)": "utf-16-le",
    rb"!<symlink>\xff\xfe(.+)": "utf-16-le",
    rb"!<symlink>(.+)": "utf-8",
}
_LONGEST_LINK_BYTES = 2048
_SYSTEM_FAULTS = (errno.EIO, errno.ESTALE, errno.ENOMEM, errno.EMFILE)
_DAMAGE = (OSError, EOFError, ValueError, LookupError, zlib.error, ExpatError, BadZipFile)


def require_file(path: Path) -> Path:
    """Return `path` if it has content: not a dangling link, nor a placeholder for a download."""
    if path.is_symlink() and not path.exists():
        target = str(path.readlink())
        if "annex/objects" in target:
            raise MissingInputError(
                path, "it is a git-annex link without content", _POINTERS[b"/annex/objects/"]
            )
        raise MissingInputError(
            path,
            f"it is a link to {target}, which does not exist",
            "Restore that file; in a container, mount the folder that holds it.",
        )
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on overlong names)
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []  # noqa: PTH208
        raise MissingInputError(path, "there is no such file", suggestion(path.name, beside))
    if path.is_dir():
        raise InputError(path, "it is a folder, not a file", "Name the file itself.")
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(32)
    if linked := flattened_link(path):
        raise MissingInputError(
            path,
            f"it is what is left of a link to {linked}, after a copy through a network share",
            "Put a copy of that file in its place.",
        )
    if not start and path.suffix not in (".yaml", ".yml"):
        raise InputError(path, "the file is empty", "Copy or download it again.")
    for pointer, remedy in _POINTERS.items():
        if start.startswith(pointer):
            raise MissingInputError(path, "it is a placeholder without content", remedy)
    return path


def flattened_link(path: Path) -> str | None:
    """Return the target of a link that a share or another system has turned into a small file."""
    if not path.is_file() or path.stat().st_size > _LONGEST_LINK_BYTES:
        return None
    with reading(path, "a file"):
        content = path.read_bytes()
    for pattern, encoding in _FLATTENED_LINKS.items():
        if found := re.match(pattern, content, re.DOTALL):
            return found[1].decode(encoding, "replace").strip("\0\ufeff")
    return None


def has_content(path: Path) -> bool:
    """Return whether `path` exists, and is no link or placeholder that lacks its content."""
    try:
        return path.exists() and bool(require_file(path))
    except MissingInputError:
        return False


@contextmanager
def reading(
    path: Path, kind: str, *also: type[Exception], remedy: str = "Copy or make it again."
) -> Iterator[None]:
    """Turn what a format's reader raises on a damaged file into one message."""
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *also)
    try:
        yield
    except FileNotFoundError as error:
        raise MissingInputError(path, "there is no such file", remedy) from error
    except PermissionError as error:
        raise InputError(path, "there is no permission to read it", "Grant it.") from error
    except damage as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
            raise StorageError(path, f"reading failed: {error.strerror}", "Try again.") from error
        detail = str(error).partition("\n")[0][:160]
        raise InputError(
            path,
            f"it cannot be read as {kind}, and may be truncated or damaged ({detail})",
            remedy,
        ) from error


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a text file as editors save it: UTF-8, UTF-16 or Windows-1252, any line ending."""
    check_limit(path, "bytes", require_file(path).stat().st_size, max_bytes)
    with reading(path, "text"):
        content = path.read_bytes()
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = content.decode("utf-16")
        else:
            try:
                text = content.decode("utf-8-sig")
            except UnicodeDecodeError:
                text = content.decode("cp1252")
    if "\0" in text:
        raise InputError(path, "it is not a text file", "Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path, max_bytes: int = 16 * MAX_TEXT_BYTES) -> dict[str, Any]:
    """Return the object in a JSON file."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if content.setdefault(key, value) is not value and content[key] != value:
                raise InputError(path, f"the key {key!r} has two different values", "Keep one.")
        return content

    try:
        content = json.loads(read_text(path, max_bytes), object_pairs_hook=without_conflicts)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"it is not valid JSON ({error})", "Correct it there.") from error
    if not isinstance(content, dict):
        raise InputError(path, "it does not hold a JSON object", 'Write {"key": value, ...}.')
    return content

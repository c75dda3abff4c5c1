"""The raw BIDS dataset: its participants, and one participant's files and metadata."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

from retinobids.core.errors import InvalidBidsError, MissingInputError, suggestion
from retinobids.io.formats.files import read_json, reading
from retinobids.io.inputs.entities import Entities, matches, parse_name
from retinobids.records.sources import BidsFile

IMAGE_EXTENSIONS = (".nii", ".nii.gz")
_PARTICIPANT = re.compile(r"sub-([A-Za-z0-9+]+)")


def require_folder(folder: Path, role: str) -> Path:
    """Return `folder`, which was given as `role`, if it exists and can be listed."""
    if os.path.isfile(folder):  # noqa: PTH113 (Path's tests raise on unreadable parents)
        raise MissingInputError(folder, f"{role} is a file, not a folder", "Name the folder.")
    if not os.path.isdir(folder):  # noqa: PTH112
        parent = folder.absolute().parent
        beside = [path.name for path in parent.glob("*/")] if os.access(parent, os.R_OK) else []
        raise MissingInputError(folder, f"{role} does not exist", suggestion(folder.name, beside))
    with reading(folder, "a folder"), os.scandir(folder):
        return folder


def read_description(folder: Path) -> dict[str, Any]:
    """Return a dataset's description, or nothing if it has none."""
    path = folder / "dataset_description.json"
    return read_json(path) if os.path.lexists(path) else {}


def participant_labels(folder: Path) -> list[str]:
    """Return the labels of the ``sub-*`` folders in `folder`, sorted."""
    with reading(folder, "a folder"), os.scandir(folder) as entries:
        found = [_PARTICIPANT.fullmatch(entry.name) for entry in entries if entry.is_dir()]
    return sorted(match[1] for match in found if match)


def files_of(root: Path, label: str, datatype: str) -> list[Path]:
    """Return what a participant has in `datatype` folders, in or out of sessions."""
    folder = root / f"sub-{label}"
    patterns = (f"{datatype}/sub-*", f"ses-*/{datatype}/sub-*")
    return sorted(path for pattern in patterns for path in folder.glob(pattern))


def all_run_entities(root: Path) -> Iterator[Entities]:
    """Yield the entities of every participant's runs, lazily and from names alone."""
    for label in participant_labels(root):
        for path in files_of(root, label, "func"):
            if "_bold." in path.name or ".func." in path.name:
                yield parse_name(path.name)


class ParticipantIndex:
    """One participant's raw files, as pybids finds them. No other participant is indexed.

    Sidecars are merged here, not by pybids, which reads those of every file in the index, stops
    at a byte-order mark, and drops all of a file's metadata if one sidecar is not fetched.
    """

    def __init__(self, root: Path, label: str) -> None:
        folder = root / f"sub-{label}"
        self.label, self._layout = label, _layout(folder) if folder.is_dir() else None
        with reading(root, "a folder"):
            top = sorted(root.iterdir())
        self._sidecars = [p for p in top if p.suffix == ".json"] + self._get(extension=".json")
        self._events = [p for p in top if p.name.endswith("_events.tsv")]
        self._events += self._get(suffix="events", extension=".tsv")

    def images(self, datatype: str, suffix: str | None = None) -> list[BidsFile]:
        """Return the NIfTI files in the `datatype` folders, without their metadata."""
        found: dict[Path, BidsFile] = {}
        for path in self._get(suffix=suffix or Query.ANY, extension=list(IMAGE_EXTENSIONS)):
            entities = parse_name(path.name)
            # pybids would take the datatype from any folder above the dataset too.
            if path.parent.name != datatype:
                continue
            if entities.get("sub") != self.label:
                raise InvalidBidsError(
                    path, f"it lies in the folder of sub-{self.label}", "Rename it or move it."
                )
            stem = path.with_name(path.name.partition(".")[0])
            if stem in found:
                raise InvalidBidsError(
                    path, "it is there both compressed and uncompressed", "Keep one of the two."
                )
            found[stem] = BidsFile(path, entities)
        return list(found.values())

    def with_metadata(self, file: BidsFile) -> BidsFile:
        """Return `file` with what it inherits from sidecars."""
        return inherit_metadata(file, self._sidecars)

    def events(self, file: BidsFile) -> Path | None:
        """Return the nearest events table that applies to a run."""
        entities = {**file.entities, "suffix": "events"}
        found = [path for path in self._events if _applies(path, entities)]
        return max(found, key=lambda path: (len(path.parts), len(path.name)), default=None)

    def _get(self, **query: Any) -> list[Path]:
        names = self._layout.get(return_type="filename", **query) if self._layout else []
        return sorted(map(Path, names))


def inherit_metadata(file: BidsFile, candidates: Iterable[Path]) -> BidsFile:
    """Return `file` with those `candidates` that apply to it merged, the most specific last."""
    folders = set(file.path.parents)
    sidecars = sorted(
        (path for path in candidates if path.parent in folders and _applies(path, file.entities)),
        key=lambda path: (len(path.parts), path.name.count("_")),
    )
    metadata: dict[str, Any] = {}
    for path in sidecars:
        metadata |= read_json(path)
    return BidsFile(file.path, file.entities, metadata, tuple(sidecars))


def magnitude_images(files: Sequence[BidsFile]) -> list[BidsFile]:
    """Return `files` without the phase, real and imaginary parts of complex images."""
    return [file for file in files if file.entities.get("part", "mag") == "mag"]


def _layout(participant: Path) -> BIDSLayout:
    for _ in os.walk(participant, onerror=_refuse_unreadable):
        pass
    # Rooted at the participant, the index costs the same however many others there are.
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
    with warnings.catch_warnings(), reading(participant, "a BIDS folder"):
        warnings.simplefilter("ignore")
        return BIDSLayout(participant, validate=False, indexer=indexer, config="bids")


def _applies(sidecar: Path, entities: Entities) -> bool:
    own = parse_name(sidecar.name)
    del own["extension"]
    return "suffix" in own and matches(entities, {key: (value,) for key, value in own.items()})


def _refuse_unreadable(error: OSError) -> None:
    # pybids would pass over such a folder, and its runs would be missed without a word.
    if isinstance(error, PermissionError):
        with reading(Path(error.filename), "a folder"):
            raise error

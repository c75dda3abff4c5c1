"""Area labels as we wrote them, or as Workbench and Freeview save them after an edit."""

import io
import zlib
from pathlib import Path
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from retinobids.core.areas import AREA_LABELS
from retinobids.core.errors import InputError, MissingInputError, suggestion

# What the editors call cortex without a label.
UNLABELLED = {"", "???", "unknown", "none", "unlabeled", "unlabelled", "background"}


def read_labels(path: Path) -> np.ndarray:
    """Return (n,) values of `AREA_LABELS` from a GIFTI label file or a FreeSurfer annotation.

    Areas are recognised by name, since editors renumber their tables.
    """
    try:
        keys, names = _read_annotation(path) if path.suffix == ".annot" else _read_gifti(path)
    except FileNotFoundError as error:
        raise MissingInputError(path, "does not exist", "Run the participant level.") from error
    except (
        *(OSError, ValueError, IndexError, AttributeError),
        *(ExpatError, zlib.error, ImageFileError),
    ) as error:
        remedy = "Save it again from your editor, or delete it to return to the automatic labels."
        raise InputError(path, f"cannot be read as labels ({error})", remedy) from error

    by_name = {name.lower(): key for name, key in AREA_LABELS.items()}
    labels = np.zeros(len(keys), np.int32)
    for key in np.unique(keys).tolist():
        name = names.get(key, "" if key <= 0 else f"number {key}").strip()
        if name.lower() in by_name:
            labels[keys == key] = by_name[name.lower()]
        elif name.lower() not in UNLABELLED:
            fault = f"uses the label {name!r}, which is not one of our areas"
            raise InputError(path, fault, f"Rename it. {suggestion(name, AREA_LABELS)}")
    return labels


def _read_gifti(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    image = nib.GiftiImage.from_filename(path)
    if len(image.darrays) != 1:
        raise ValueError(f"it holds {len(image.darrays)} maps, not one")
    names = {entry.key: getattr(entry, "label", None) or "" for entry in image.labeltable.labels}
    return image.darrays[0].data.ravel().astype(int), names


def _read_annotation(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    """Return each vertex's colour, and each colour's name.

    nibabel lists colours by index and names in order, which a gap puts out of step.
    """
    stream = io.BytesIO(path.read_bytes())

    def integers(count: int = 1) -> np.ndarray:
        return np.frombuffer(stream.read(4 * max(count, 0)), ">i4", count).astype(int)

    def text() -> str:
        return stream.read(integers()[0]).partition(b"\0")[0].decode(errors="replace")

    vertices, stored = integers(2 * integers()[0]).reshape(-1, 2).T
    colours = np.zeros(len(vertices), int)
    colours[vertices] = stored
    _, entries = integers(2)
    is_indexed = entries < 0  # The newer layout has its version here, as a negative number.
    integers(int(is_indexed))
    text()
    names: dict[int, str] = {}
    for _ in range(integers()[0] if is_indexed else entries):
        integers(int(is_indexed))
        name, colour = text(), int(integers(4)[:3] @ [1, 2**8, 2**16])
        if names.setdefault(colour, name) != name and colour in colours:
            raise ValueError(f"{names[colour]!r} and {name!r} have the same colour")
    return colours, names

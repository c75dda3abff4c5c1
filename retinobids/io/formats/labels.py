"""Area labels as we wrote them, or as Workbench and Freeview save them after an edit."""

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
    # The stored values are colours; nibabel's own matching takes an unlisted one for a listed one.
    colours, table, names = nib.freesurfer.read_annot(path, orig_ids=True)
    return colours, {int(row[4]): name.decode() for row, name in zip(table, names, strict=False)}

"""File formats that we write. Each write is atomic, and the same values give the same bytes."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import gifti

from retinobids.core.areas import AREA_LABELS, area_colour
from retinobids.core.cortex import HEMI_NAMES, Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.volume import Volume
from retinobids.io.formats.atomic import atomic_file
from retinobids.io.formats.workbench import Palette

Sidecar = Mapping[str, Any] | None


def write_bytes(path: Path, content: bytes, sidecar: Sidecar = None) -> None:
    """Write a file, and its JSON sidecar if one is given."""
    with atomic_file(path) as partial:
        partial.write_bytes(content)
    if sidecar is not None:
        write_json(sidecar_of(path), sidecar)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    write_bytes(path, text.encode())


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON: NumPy values become plain ones, and NaN becomes null."""
    write_text(path, json.dumps(plain(content), indent=2, allow_nan=False) + "\n")


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]], sidecar: Sidecar = None
) -> None:
    """Write a BIDS table: None and NaN become ``n/a``, and numbers keep six digits."""
    with atomic_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(value) for value in row] for row in rows)
    if sidecar is not None:
        write_json(sidecar_of(path), sidecar)


def write_surface(
    path: Path, mesh: Mesh, hemi: Hemi, *, kind: str = "Anatomical", sidecar: Sidecar = None
) -> None:
    """Write a mesh; `kind` is GIFTI's GeometricType: Anatomical, Inflated, Spherical, Flat."""
    points = np.pad(mesh.vertices, ((0, 0), (0, 3 - mesh.vertices.shape[1]))).astype(np.float32)
    meta = {"AnatomicalStructurePrimary": _structure(hemi), "GeometricType": kind}
    # FreeSurfer reads a surface marked as scanner coordinates into the right place.
    space = "NIFTI_XFORM_SCANNER_ANAT" if kind == "Anatomical" else "NIFTI_XFORM_UNKNOWN"
    frame = gifti.GiftiCoordSystem(space, space)
    arrays = [
        gifti.GiftiDataArray(points, "NIFTI_INTENT_POINTSET", coordsys=frame, meta=meta),
        gifti.GiftiDataArray(mesh.faces, "NIFTI_INTENT_TRIANGLE"),
    ]
    for array in arrays:  # Coordinates hardly compress, and trying takes a second.
        array.encoding = gifti.util.gifti_encoding_codes.code["B64BIN"]
    _write_gifti(path, arrays, hemi, sidecar)


def write_vertex_map(
    path: Path,
    values: np.ndarray,
    hemi: Hemi,
    sidecar: Sidecar = None,
    *,
    names: Sequence[str] = (),
    palette: Palette | None = None,
) -> None:
    """Write (n,) values, or (n, k) as k maps with these `names`."""
    columns = np.asarray(values, np.float32).reshape(len(values), -1).T
    arrays = [
        gifti.GiftiDataArray(np.ascontiguousarray(column), meta={"Name": names[k]} if names else {})
        for k, column in enumerate(columns)
    ]
    if palette:
        for array in arrays:
            array.meta["PaletteColorMapping"] = palette.as_xml()
    _write_gifti(path, arrays, hemi, sidecar)


def write_labels(
    path: Path,
    labels: np.ndarray,
    hemi: Hemi,
    sidecar: Sidecar = None,
    *,
    names: Mapping[str, int] = AREA_LABELS,
) -> None:
    """Write (n,) values of `names`, with those names and their colours."""
    table = gifti.GiftiLabelTable()
    for name, key in {"unknown": 0, **names}.items():
        red, green, blue = (part / 255 for part in area_rgb(name))
        entry = gifti.GiftiLabel(key, red, green, blue, float(key > 0))
        entry.label = name  # type: ignore[attr-defined]  # nibabel reads it, but declares none.
        table.labels.append(entry)
    array = gifti.GiftiDataArray(
        labels.astype(np.int32), "NIFTI_INTENT_LABEL", meta={"Name": "Areas"}
    )
    _write_gifti(path, [array], hemi, sidecar, table)


def write_volume(
    path: Path, volume: Volume, sidecar: Sidecar = None, *, frame: str = "scanner"
) -> None:
    """Write a NIfTI image whose qform and sform both give ``scanner`` or ``mni`` coordinates."""
    image = nib.Nifti1Image(volume.data, volume.affine)
    image.set_qform(volume.affine, frame)
    image.set_sform(volume.affine, frame)
    image.header.set_xyzt_units("mm", "sec")
    with atomic_file(path) as partial:
        image.to_filename(partial)
    if sidecar is not None:
        write_json(sidecar_of(path), sidecar)


def area_rgb(name: str) -> tuple[int, ...]:
    """Return an area's colour from 0 to 255; dark grey for cortex outside the areas."""
    return tuple(bytes.fromhex("191919" if name == "unknown" else area_colour(name)[1:]))


def plain(value: Any) -> Any:
    """Return `value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _cell(value: Any) -> str:
    value = plain(value)
    if value is None:
        return "n/a"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    text = " ".join(str(value).split())
    # A spreadsheet would run text that starts like a formula.
    return f"'{text}" if isinstance(value, str) and text.startswith(tuple("=+-@")) else text


def _write_gifti(
    path: Path,
    arrays: list[gifti.GiftiDataArray],
    hemi: Hemi,
    sidecar: Sidecar,
    table: gifti.GiftiLabelTable | None = None,
) -> None:
    meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=_structure(hemi))
    image = gifti.GiftiImage(meta=meta, labeltable=table, darrays=arrays)
    write_bytes(path, image.to_bytes(), sidecar)


def sidecar_of(path: Path) -> Path:
    """Return the JSON file that describes `path`."""
    return path.with_name(path.name.split(".")[0] + ".json")


def _structure(hemi: Hemi) -> str:
    return f"Cortex{HEMI_NAMES[hemi].capitalize()}"

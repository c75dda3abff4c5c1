"""Transforms in ITK's files, which ANTs, nitransforms and fMRIPrep share.

Such a file is named for the images that it moves, so it maps points the opposite way.
"""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from retinobids.core.volume import Volume
from retinobids.io.formats import limits
from retinobids.io.formats.files import reading, require_file
from retinobids.io.formats.writers import Sidecar, write_bytes
from retinobids.volume.registration.standard import Step

# Between ITK's coordinates and RAS, either way.
_LPS = np.diag([-1.0, -1, 1, 1])
_LINEAR = ("AffineTransform", "MatrixOffsetTransformBase")


def write_affine(path: Path, matrix: np.ndarray, sidecar: Sidecar = None) -> None:
    """Write a (4, 4) map of points in RAS mm as text."""
    from nitransforms.io.itk import ITKLinearTransform  # Slow to import.

    write_bytes(path, ITKLinearTransform.from_ras(matrix).to_string().encode(), sidecar)


def read_composite(path: Path) -> list[Step]:
    """Return the steps of an HDF5 transform, in the order in which they move a point.

    nitransforms would hold three copies of a field in double precision, 600 MB at 1 mm.
    """
    import h5py

    require_file(path)
    with reading(path, "an ITK transform", TypeError), h5py.File(path, "r") as file:
        group = file["TransformGroup"]
        # ITK applies the last of a composite's parts first.
        parts = [_step(path, group[key]) for key in sorted(group, key=int, reverse=True)]
        if not (steps := [part for part in parts if part is not None]):
            raise ValueError("it holds no transform")
        return steps


def _step(path: Path, group: Any) -> Step | None:
    kind = group["TransformType"].asstr()[0]
    if kind.startswith("CompositeTransform"):
        return None
    stem = "Transform" if "TransformParameters" in group else "Tranform"  # ITK's own slip.
    values, fixed = group[f"{stem}Parameters"], group[f"{stem}FixedParameters"][:18].astype(float)
    limits.check_limit(path, "values", values.size, 3 * limits.MAX_VOXELS_PER_VOLUME)
    values = values.astype(np.float32)[:]
    if not (np.isfinite(values).all() and np.isfinite(fixed).all()):
        raise ValueError("some of its values are not finite")
    if kind.startswith(_LINEAR):
        linear = values[:9].reshape(3, 3)
        return _LPS @ from_matvec(linear.astype(float), values[9:] + fixed - linear @ fixed) @ _LPS
    if not kind.startswith("DisplacementFieldTransform"):
        raise ValueError(f"it holds a {kind}, and not only affines and displacement fields")
    shape, origin_mm, spacing_mm, axes = np.split(fixed, [3, 6, 9])
    field = values.reshape(*shape[::-1].astype(int), 3).transpose(2, 1, 0, 3)
    field[..., :2] *= -1
    return Volume(field, _LPS @ from_matvec(axes.reshape(3, 3) * spacing_mm, origin_mm))

"""A twin in a standard space for each map and label file that a participant's folder holds."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.files import read_json
from retinobids.io.formats.writers import sidecar_of, write_bytes, write_volume
from retinobids.io.inputs.entities import parse_name
from retinobids.surface.resampling import SphereResampler
from retinobids.volume.registration.standard import VoxelLookup


def write_on_fsaverage(paths: ParticipantPaths, hemi: Hemi, resampler: SphereResampler) -> None:
    """Resample a hemisphere's ``fsnative`` files, keeping their names, palettes and tables."""
    count = resampler.weights.shape[0]
    density = f"{round(count / 1000)}k"
    sphere = paths.sphere(hemi, "fsaverage")
    for path in sorted(paths.folder.glob(f"*/*_hemi-{hemi}_space-fsnative_*.gii")):
        image, about = nib.GiftiImage.from_filename(path), read_json(sidecar_of(path))
        desc = parse_name(path.name).get("desc", "")
        for array in image.darrays:
            if path.name.endswith(".label.gii"):
                values = resampler.labels(array.data)
            elif desc == "inferred":
                values = resampler.nearest(array.data)
            elif desc.startswith("polarangle") and not desc.endswith("SD"):
                values = resampler.angles(array.data)
            else:
                values = resampler.linear(array.data)
            values = np.nan_to_num(values) if desc.startswith("weight") else values
            array.data, array.dims = values.astype(array.data.dtype), [count]
        del about["SpatialReference"]
        about["Density"] = {density: f"{count} vertices a hemisphere"}
        about["Sources"] = [_uri(paths, path), _uri(paths, sphere)]
        # In BIDS's order of entities, den comes after atlas and seg.
        space = rf"space-fsaverage\1_den-{density}"
        name = re.sub(r"space-fsnative((?:_(?:atlas|seg)-[^_]+)*)", space, path.name)
        write_bytes(path.with_name(name), image.to_bytes(), about)


def write_in_template(paths: ParticipantPaths, space: str, lookup: VoxelLookup, warp: str) -> None:
    """Resample the ``T1w`` volumes into `space`; `warp` is the URI of the way there."""
    for path in sorted(paths.folder.glob("*/*_space-T1w_*.nii.gz")):
        data, about = (
            np.asarray(nib.Nifti1Image.from_filename(path).dataobj),
            read_json(sidecar_of(path)),
        )
        outside = data.dtype.type(np.nan if data.dtype.kind == "f" else 0)
        del about["SpatialReference"]
        about["Sources"] = [_uri(paths, path), warp]
        twin = path.with_name(path.name.replace("_space-T1w_", f"_space-{space}_"))
        write_volume(twin, lookup.carried(data, outside), about, frame="mni")


def _uri(paths: ParticipantPaths, path: Path) -> str:
    return f"bids::{path.relative_to(paths.root).as_posix()}"

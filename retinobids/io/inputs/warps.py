"""fMRIPrep's registrations of its T1w to templates, which lie beside that image."""

from pathlib import Path

import numpy as np

from retinobids.core.errors import MissingInputError
from retinobids.core.volume import Volume
from retinobids.io.formats.files import has_content, require_file
from retinobids.io.formats.images import read_header
from retinobids.io.formats.transforms import read_composite
from retinobids.io.inputs.entities import parse_name, run_key
from retinobids.records.sources import TemplateWarp
from retinobids.volume.registration.standard import VoxelLookup


def find_warp(t1w: Path | None, space: str) -> TemplateWarp | None:
    """Return the way from `t1w` to `space`, if fMRIPrep wrote both."""
    if t1w is None or (own := parse_name(t1w.name)).get("desc") != "preproc":
        return None
    named = {path: parse_name(path.name) for path in sorted(t1w.parent.glob("sub-*"))}
    # Several T1w images may lie here, and fMRIPrep names some files with fewer entities.
    ordered = sorted(named, key=lambda path: run_key(named[path]) != run_key(own))
    fitting = [
        path
        for path in ordered
        if all(
            part in ("", mine)
            for part, mine in zip(run_key(named[path]), run_key(own), strict=True)
        )
    ]

    def where(**entities: str) -> list[Path]:
        return [path for path in fitting if entities.items() <= named[path].items()]

    transforms = where(**{"from": "T1w"}, to=space, suffix="xfm", extension=".h5")
    if not transforms:
        return None
    grids = filter(has_content, where(space=space, extension=".nii.gz"))
    return TemplateWarp(space, require_file(transforms[0]), next(grids, None))


def read_lookup(warp: TemplateWarp, t1w_grid: Volume, grid: Volume | None = None) -> VoxelLookup:
    """Return the T1w's voxel for each of `grid`: by default fMRIPrep's, or else the warp's own."""
    steps = read_composite(warp.transform)
    if grid is None and warp.grid:
        header = read_header(warp.grid)
        grid = Volume(np.zeros(header.shape[:3], np.uint8), header.affine)
    elif grid is None and isinstance(steps[0], Volume):
        grid = Volume(np.zeros(steps[0].shape, np.uint8), steps[0].affine)
    if grid is None:
        fault = f"no image in {warp.space} lies beside it, to give the grid"
        raise MissingInputError(warp.transform, fault, "Fetch fMRIPrep's T1w in that space.")
    return VoxelLookup.between(t1w_grid, grid, steps)

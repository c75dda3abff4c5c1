"""The MNI152 2009a template and tissue maps that nilearn bundles, and fMRIPrep's tissue maps."""

from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np

from retinobids.core.errors import InputError, MissingInputError
from retinobids.core.volume import Volume
from retinobids.io.images import read_volume
from retinobids.io.sources import TissueMaps
from retinobids.volume.segmentation.grids import coarsened
from retinobids.volume.segmentation.priors import BrainTemplate, TissueProbabilities

TEMPLATE_VOXEL_SIZE_MM = 2.0


def read_mni_volume(kind: str) -> Volume:
    """Return the template's ``t1``, ``gm`` or ``wm`` at 1 mm, from 0 to 1."""
    # Importing nilearn's loaders takes longer than the whole registration to this template.
    spec = find_spec("nilearn")
    package = Path(spec.origin).parent if spec and spec.origin else Path("nilearn")
    path = package / "datasets/data" / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    if not path.is_file():
        raise MissingInputError(path, "nilearn's MNI template is missing", "Reinstall nilearn.")
    image = nib.Nifti1Image.from_filename(path)
    data = image.get_fdata(dtype=np.float32)
    return Volume(data / data.max(), image.affine)


def read_tissue_probabilities(maps: TissueMaps) -> TissueProbabilities:
    """Return fMRIPrep's probabilities of grey and white matter."""
    volumes = [read_volume(path) for path in (maps.grey, maps.white)]
    for path, volume in zip((maps.grey, maps.white), volumes, strict=True):
        if volume.data.ndim != 3 or volume.data.min() < -0.5 or volume.data.max() > 1.5:
            raise InputError(
                path,
                "it is not a 3-D map of probabilities between 0 and 1",
                "Run fMRIPrep again, or give FreeSurfer's surfaces with --fs-subjects-dir.",
            )
    return TissueProbabilities(*volumes)


def read_brain_template() -> BrainTemplate:
    """Return the template at the resolution at which it guides the segmentation."""
    t1w, grey, white = (
        coarsened(read_mni_volume(kind), TEMPLATE_VOXEL_SIZE_MM) for kind in ("t1", "gm", "wm")
    )
    return BrainTemplate(t1w, TissueProbabilities(grey, white))

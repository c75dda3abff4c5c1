"""The files that nilearn bundles: fsaverage5, and the MNI152 2009a template with its tissues."""

from importlib.metadata import distribution
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiImage

from retinobids.core.cortex import HEMI_NAMES, HEMIS, Cortex, Hemi
from retinobids.core.errors import MissingInputError
from retinobids.core.mesh import Mesh
from retinobids.core.volume import Volume
from retinobids.volume.segmentation.grids import coarsened
from retinobids.volume.segmentation.priors import BrainTemplate, TissueProbabilities

TEMPLATE_VOXEL_SIZE_MM = 2.0


def bundled_file(name: str) -> Path:
    """Return one of nilearn's data files. Importing its loaders would take seconds."""
    path = Path(str(distribution("nilearn").locate_file(f"nilearn/datasets/data/{name}")))
    if not path.is_file():
        raise MissingInputError(path, "this file of nilearn is missing", "Reinstall nilearn.")
    return path


def read_fsaverage5() -> dict[Hemi, Cortex]:
    """Return both hemispheres, with their spheres."""
    return {
        hemi: Cortex(
            hemi, _read("white", hemi), _read("pial", hemi).vertices, _read("sphere", hemi).vertices
        )
        for hemi in HEMIS
    }


def _read(surface: str, hemi: Hemi) -> Mesh:
    image = GiftiImage.from_filename(
        bundled_file(f"fsaverage5/{surface}_{HEMI_NAMES[hemi]}.gii.gz")
    )
    return Mesh(np.asarray(image.agg_data("pointset")), np.asarray(image.agg_data("triangle")))


def read_mni_volume(kind: str) -> Volume:
    """Return the template's ``t1``, ``gm`` or ``wm`` at 1 mm, from 0 to 1."""
    path = bundled_file(f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    image = nib.Nifti1Image.from_filename(path)
    data = image.get_fdata(dtype=np.float32)
    return Volume(data / data.max(), image.affine)


def read_brain_template() -> BrainTemplate:
    """Return the template at the resolution at which it guides the segmentation."""
    t1w, grey, white = (
        coarsened(read_mni_volume(kind), TEMPLATE_VOXEL_SIZE_MM) for kind in ("t1", "gm", "wm")
    )
    return BrainTemplate(t1w, TissueProbabilities(grey, white))

"""The files that nilearn bundles: fsaverage5, and the MNI152 2009a template with its tissues."""

from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiImage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import MissingInputError
from retinobids.core.mesh import Mesh
from retinobids.core.volume import Volume
from retinobids.volume.segmentation.grids import coarsened
from retinobids.volume.segmentation.priors import BrainTemplate, TissueProbabilities

SIDES: dict[Hemi, str] = {"L": "left", "R": "right"}
TEMPLATE_VOXEL_SIZE_MM = 2.0


def read_fsaverage5() -> dict[Hemi, Cortex]:
    """Return both hemispheres, with their spheres."""
    return {
        hemi: Cortex(
            hemi, _read("white", side), _read("pial", side).vertices, _read("sphere", side).vertices
        )
        for hemi, side in SIDES.items()
    }


def _read(surface: str, side: str) -> Mesh:
    # Importing nilearn to ask for the path would take longer than everything else here.
    folder = Path(str(distribution("nilearn").locate_file("nilearn/datasets/data/fsaverage5")))
    image = GiftiImage.from_filename(folder / f"{surface}_{side}.gii.gz")
    return Mesh(np.asarray(image.agg_data("pointset")), np.asarray(image.agg_data("triangle")))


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


def read_brain_template() -> BrainTemplate:
    """Return the template at the resolution at which it guides the segmentation."""
    t1w, grey, white = (
        coarsened(read_mni_volume(kind), TEMPLATE_VOXEL_SIZE_MM) for kind in ("t1", "gm", "wm")
    )
    return BrainTemplate(t1w, TissueProbabilities(grey, white))

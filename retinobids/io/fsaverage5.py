"""FreeSurfer's average brain at 10,242 vertices a hemisphere, as nilearn ships it."""

from importlib.metadata import distribution
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiImage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.mesh import Mesh

SIDES: dict[Hemi, str] = {"L": "left", "R": "right"}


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

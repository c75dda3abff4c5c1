"""A simulated participant's cortex and its retinotopy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.mesh import Mesh
from retinobids.retinotopy.models.cortex import CortexModel
from retinobids.simulate.fields import smooth_noise
from retinobids.simulate.layout import TrueRetinotopy, lay_retinotopy
from retinobids.surface.subdivision import subdivide_cortex


@dataclass(frozen=True, eq=False)
class Person:
    """Both hemispheres, registered to fsaverage, with the right answers on them."""

    cortices: dict[Hemi, Cortex]
    truth: dict[Hemi, TrueRetinotopy]


def simulate_person(
    fsaverage5: dict[Hemi, Cortex],
    model: CortexModel,
    rng: np.random.Generator,
    *,
    subdivisions: int = 1,
    variation: float = 1.0,
) -> Person:
    """Return fsaverage5 with another size, shape and pose, and a retinotopy of its own.

    Parameters
    ----------
    subdivisions
        Each one halves the edges, which start at about 3 mm.
    variation
        Scales every difference between people; 0 gives fsaverage5 and the mean layout.
    """
    scale = np.exp(0.035 * variation * rng.normal(size=3).clip(-2, 2))
    pose = Rotation.from_rotvec(2.5 * variation * rng.normal(size=3), degrees=True).as_matrix()
    shift_mm = 5 * variation * rng.normal(size=3)
    warp_seed = rng.integers(2**32)

    def deform(points_mm: np.ndarray) -> np.ndarray:
        # One warp of space for all four surfaces, too gentle to make them cross.
        warp = smooth_noise(points_mm, 80, np.random.default_rng(warp_seed), 3)
        return ((points_mm + 1.2 * variation * warp) * scale) @ pose.T + shift_mm

    cortices, truth = {}, {}
    for hemi in HEMIS:
        average = fsaverage5[hemi]
        for _ in range(subdivisions):
            average = subdivide_cortex(average)
        truth[hemi] = lay_retinotopy(average, model, rng, variation)
        white = Mesh(deform(average.white.vertices), average.white.faces)
        cortices[hemi] = replace(average, white=white, pial_mm=deform(average.pial_mm))
    return Person(cortices, truth)

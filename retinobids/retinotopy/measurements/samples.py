"""An area as many small pieces of cortex, so that sums over bins hold on coarse meshes too."""

from dataclasses import dataclass

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, elevation_deg, wrap_deg

# The part of the contralateral hemifield that each area represents, in degrees of elevation.
FIELD_SPAN_DEG = {
    "V1": (-90, 90),
    "V2v": (0, 90),
    "V2d": (-90, 0),
    "V3v": (0, 90),
    "V3d": (-90, 0),
    "hV4": (-90, 90),
    "V3A": (-90, 90),
}
# Barycentric centroids of the two halves of a corner's third of its face, that corner first.
HALF_CORNERS = np.array([[11, 5, 2], [11, 2, 5]]) / 18


@dataclass(frozen=True, eq=False)
class Samples:
    """(s,) pieces of cortex with a place in the visual field; each belongs to one `vertex`."""

    vertex: np.ndarray
    area_mm2: np.ndarray
    elevation_deg: np.ndarray
    eccentricity_deg: np.ndarray

    def where(self, keep: np.ndarray) -> "Samples":
        """Return the pieces of the vertices in the (n,) mask `keep`."""
        chosen = keep[self.vertex]
        return Samples(**{name: values[chosen] for name, values in vars(self).items()})


def sample_cortex(mesh: Mesh, field_map: VisualFieldMap, hemi: Hemi, keep: np.ndarray) -> Samples:
    """Cut the faces around the mapped vertices of `keep` into six, and interpolate the map.

    The pieces of a vertex add up to its share of the mesh's area.
    """
    face, corner = np.nonzero((keep & field_map.valid)[mesh.faces])
    corners = mesh.faces[face[:, None], (corner[:, None] + np.arange(3)) % 3]
    corners = np.where(field_map.valid[corners], corners, corners[:, :1])
    elevation = elevation_deg(field_map.angle_deg[corners], hemi)
    unwrapped = elevation[:, :1] + wrap_deg(elevation - elevation[:, :1])
    return Samples(
        vertex=np.repeat(corners[:, 0], 2),
        area_mm2=np.repeat(mesh.face_areas[face] / 6, 2),
        elevation_deg=wrap_deg(unwrapped @ HALF_CORNERS.T).ravel(),
        eccentricity_deg=(field_map.eccentricity_deg[corners] @ HALF_CORNERS.T).ravel(),
    )

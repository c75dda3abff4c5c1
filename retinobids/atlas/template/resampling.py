"""A participant's maps and labels, carried to the patch through their registered sphere."""

import numpy as np
from scipy import sparse

from retinobids.atlas.template.patch import OccipitalPatch
from retinobids.atlas.template.result import PatchMap
from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, elevation_deg
from retinobids.surface.spherical import interpolation_matrix


def patch_weights(patch: OccipitalPatch, sphere: Mesh) -> sparse.csr_array:
    """Return the (p, n) matrix that interpolates values on a registered `sphere` at the patch."""
    flat = Mesh(patch.projection(sphere.vertices), sphere.faces)
    return interpolation_matrix(flat, patch.mesh.vertices)


def resample_map(
    weights: sparse.csr_array, field_map: VisualFieldMap, hemi: Hemi, min_relative_weight: float
) -> PatchMap:
    """Return the map's confident estimates on the patch, with weights of at most 1.

    Weights become shares of the participant's 95th centile, since each source of maps has its own
    scale. A point has an estimate if at least half of what it is interpolated from has one.
    """
    valid = field_map.valid & (field_map.eccentricity_deg > 0) & (weights.sum(axis=0) > 0)
    strong = np.percentile(field_map.weight[valid], 95) if valid.any() else 1.0
    valid &= field_map.weight >= min_relative_weight * strong
    angle_rad = np.radians(elevation_deg(field_map.angle_deg, hemi))
    columns = [np.cos(angle_rad), np.sin(angle_rad), field_map.eccentricity_deg]
    values = np.column_stack([*columns, np.minimum(field_map.weight / strong, 1), valid])
    cos, sin, eccentricity, weight, share = (weights @ np.where(valid[:, None], values, 0)).T
    eccentricity = eccentricity / np.maximum(share, 0.5)
    return PatchMap(np.degrees(np.arctan2(sin, cos)), eccentricity, weight).where(share >= 0.5)


def resample_areas(weights: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """Return the (p, 7) share of each of `AREA_LABELS` at the patch's vertices."""
    return weights @ (labels[:, None] == list(AREA_LABELS.values())).astype(np.float32)

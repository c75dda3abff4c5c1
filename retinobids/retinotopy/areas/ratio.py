"""The visual field ratio (Warnking et al., 2002, equations 5 and 6)."""

import numpy as np

from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.surface.geodesics import distance_graph
from retinobids.surface.gradients import corner_steps, jacobian
from retinobids.surface.smoothing import Smoother

# The ratio's sign in each of `AREA_LABELS`, by label: V1 and V3 are mirror images of the field.
FIELD_SIGNS = np.array([0, -1, 1, 1, -1, -1, 1, 1])


def ratio_smoothers(surface: Mesh, sigma_mm: float) -> tuple[Smoother, Smoother]:
    """Return the angle's smoother and the eccentricity's, which the paper makes twice as wide."""
    graph = distance_graph(surface)
    return Smoother(graph, sigma_mm), Smoother(graph, 2 * sigma_mm)


def visual_field_ratio(
    surface: Mesh, field_map: VisualFieldMap, smoothers: tuple[Smoother, Smoother]
) -> np.ndarray:
    """Return the Jacobian of (eccentricity, polar angle) on the folded `surface`, in deg²/mm².

    It is negative where the map is a mirror image of the visual field, as in V1, and NaN without
    data.
    """
    valid = field_map.valid & np.isfinite(field_map.weight)
    if not valid.any():
        return np.full(surface.vertex_count, np.nan)
    # Uncapped, a few very strong vertices would flatten the maps around them.
    weight = np.where(valid, np.minimum(field_map.weight, np.median(field_map.weight[valid])), 0)
    weight = weight * surface.vertex_areas
    direction = np.exp(1j * np.radians(np.where(valid, field_map.angle_deg, 0)))
    angle = np.degrees(np.angle(smoothers[0].mean(direction, weight)))
    eccentricity = smoothers[1].mean(field_map.eccentricity_deg, weight)
    angle_steps = wrap_deg(corner_steps(surface, angle))
    ratio = jacobian(surface, corner_steps(surface, eccentricity), angle_steps)
    return np.where(valid, ratio, np.nan)

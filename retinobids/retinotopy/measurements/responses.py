"""How the areas that anatomy predicts respond, which needs no measured map to be whole."""

from itertools import pairwise, product

import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import Cortex
from retinobids.retinotopy.estimate import HemisphereMaps
from retinobids.retinotopy.imported import well_fitted
from retinobids.retinotopy.measurements.result import ResponseRow
from retinobids.retinotopy.measurements.statistics import finite_median, share

# Anatomy predicts eccentricity no more finely than by octaves.
EDGES_DEG = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0)


def measure_responses(
    cortex: Cortex,
    labels: np.ndarray,
    eccentricity_deg: np.ndarray,
    maps: HemisphereMaps,
    radius_deg: float | None,
    *,
    is_thresholded: bool,
) -> tuple[ResponseRow, ...]:
    """Return a row for each predicted area and octave of `eccentricity_deg` within the stimulus."""
    field, vertex_mm2 = maps.visual_field, cortex.midthickness.vertex_areas
    responds = field.valid & (is_thresholded or well_fitted(field.weight))
    edges_deg = np.unique(np.minimum(EDGES_DEG, radius_deg or np.inf)).tolist()
    if len(edges_deg) > 2 and edges_deg[-1] < np.sqrt(2) * edges_deg[-2]:
        del edges_deg[-2]
    rows = []
    for (name, label), (inner_deg, outer_deg) in product(AREA_LABELS.items(), pairwise(edges_deg)):
        inside = (
            (labels == label) & (eccentricity_deg >= inner_deg) & (eccentricity_deg < outer_deg)
        )
        if inside.any():
            responding = inside & responds
            rows.append(
                ResponseRow(
                    hemi=cortex.hemi,
                    name=name,
                    inner_deg=inner_deg,
                    outer_deg=outer_deg,
                    surface_area_mm2=vertex_mm2[inside].sum(),
                    responsive_fraction=share(vertex_mm2[inside], responds[inside]),
                    eccentricity_deg=finite_median(field.eccentricity_deg, responding),
                    snr=finite_median(maps.extras.get("snr"), responding),
                    variance_explained=finite_median(maps.extras.get("r2"), responding),
                )
            )
    return tuple(rows)

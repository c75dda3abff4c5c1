"""Which parts of the visual field an area represents."""

import numpy as np

from retinobids.retinotopy.measurements.samples import Samples

SECTOR_DEG = 15
SECTOR_EDGES_DEG = np.arange(-180, 181, SECTOR_DEG)
SECTOR_CENTRES_DEG = SECTOR_EDGES_DEG[:-1] + SECTOR_DEG / 2
# A cell counts as represented with this share of the mean cell's cortex.
MIN_CELL_SHARE = 0.1


def cell_areas_mm2(samples: Samples, edges_deg: np.ndarray) -> np.ndarray:
    """Return the (bins, sectors) area of cortex in each cell of eccentricity and elevation."""
    place = samples.eccentricity_deg, samples.elevation_deg
    return np.histogram2d(*place, bins=(edges_deg, SECTOR_EDGES_DEG), weights=samples.area_mm2)[0]


def covered_share(cells_mm2: np.ndarray, span_deg: tuple[int, int]) -> float:
    """Return the share of the cells within `span_deg` of elevation that have cortex.

    Cells are even in log eccentricity, so a sound map gives them similar amounts of cortex.
    """
    low, high = np.searchsorted(SECTOR_EDGES_DEG, span_deg)
    expected = cells_mm2[:, low:high]
    return float(np.mean(expected > MIN_CELL_SHARE * expected.mean()))

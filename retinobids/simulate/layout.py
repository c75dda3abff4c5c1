"""A made-up retinotopy, laid where people have theirs.

The areas are bands between confocal ellipses whose long axis follows the calcarine sulcus, with
one focus at the foveal confluence. Eccentricity grows along the ellipses and polar angle across
them. This shares no equation with the Schira model that the group template fits.
"""

from dataclasses import dataclass

import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.visual_field import VisualFieldMap, elevation_deg
from retinobids.simulate.fields import smooth_noise

# On fsaverage's white surface: the foveal confluence, and the fundus of the calcarine sulcus.
LANDMARKS_MM = {"L": ((-21, -99, -4), (-16, -73, 7)), "R": ((21, -97, -3), (18, -71, 9))}
FOCAL_LENGTH_RAD = 0.45
# Widths in the elliptic coordinate: half of V1, then V2, V3, and hV4 or V3A.
BAND_WIDTHS = np.array([0.38, 0.26, 0.19, 0.26])
# Elevation at the edges of the ventral bands; the dorsal ones have the opposite sign.
EDGE_ELEVATIONS_DEG = np.array([0, 90, 0, 90, -90])
VENTRAL_LABELS = np.array([*(AREA_LABELS[name] for name in ("V1", "V2v", "V3v", "hV4")), 0])
DORSAL_LABELS = np.array([*(AREA_LABELS[name] for name in ("V1", "V2d", "V3d", "V3A")), 0])
# Eccentricities that each band holds, and its receptive fields' size relative to V1's.
LEAST_DEG = np.array([0, 0, 0, 0.3, np.inf])
GREATEST_DEG = np.array([60, 60, 60, 15, 0])
RELATIVE_SIZE = np.array([1, 1.25, 1.7, 2.3, np.nan])


@dataclass(frozen=True, eq=False)
class TrueRetinotopy:
    """One hemisphere's right answers, for each vertex; NaN and 0 outside the areas.

    Attributes
    ----------
    labels
        Values of `AREA_LABELS`.
    size_deg
        The standard deviation of the Gaussian receptive field.
    """

    field_map: VisualFieldMap
    labels: np.ndarray
    size_deg: np.ndarray


def lay_retinotopy(
    average: Cortex, rng: np.random.Generator, variation: float = 1.0
) -> TrueRetinotopy:
    """Return one person's maps on a hemisphere of fsaverage.

    People differ in where the areas lie, their size, each band's width, magnification, and a
    smooth warp that bends the borders. `variation` scales all these; 0 gives the mean layout.
    """
    plane = _calcarine_plane(average)
    points = np.column_stack([plane.real, plane.imag])
    plane = plane + variation * 0.014 * smooth_noise(points, 0.6, rng, 2) @ [1, 1j]
    size, turn, forwards, upwards, stretch = variation * rng.normal(size=5).clip(-2, 2)
    plane = (plane - 0.02 * (forwards + 1j * upwards)) * np.exp(-0.06 * size + 0.05j * turn)
    widths = BAND_WIDTHS * np.exp(0.1 * variation * rng.normal(size=(2, 4)).clip(-2, 2))

    elliptic = np.arccos(1 - plane / FOCAL_LENGTH_RAD)
    along, across = elliptic.real, np.abs(elliptic.imag)
    eccentricity_deg = 0.25 * np.expm1(2.2 * np.exp(0.04 * stretch) * along * (1 + 0.1 * across))
    band = np.zeros(len(plane), int)
    elevation = np.zeros(len(plane))
    ventral = plane.imag < 0
    for side, sign, side_widths in ((ventral, 1, widths[0]), (~ventral, -1, widths[1])):
        edges = np.r_[0, np.cumsum(side_widths)]
        band[side] = np.searchsorted(edges[1:], across[side])
        elevation[side] = sign * np.interp(across[side], edges, EDGE_ELEVATIONS_DEG)

    mapped = (eccentricity_deg >= LEAST_DEG[band]) & (eccentricity_deg <= GREATEST_DEG[band])
    eccentricity_deg[~mapped] = elevation[~mapped] = np.nan
    return TrueRetinotopy(
        VisualFieldMap(elevation_deg(elevation, average.hemi), eccentricity_deg, mapped * 1.0),
        np.where(ventral, VENTRAL_LABELS[band], DORSAL_LABELS[band]) * mapped,
        (0.25 + 0.11 * eccentricity_deg) * RELATIVE_SIZE[band],
    )


def _calcarine_plane(average: Cortex) -> np.ndarray:
    """Return complex arc lengths from the confluence: real forwards, imaginary dorsally."""
    if average.sphere is None:
        raise ValueError("the layout needs the fsaverage sphere")
    sphere = average.sphere / np.linalg.norm(average.sphere, axis=1, keepdims=True)
    fovea, calcarine = (_landmark(average, sphere, mm) for mm in LANDMARKS_MM[average.hemi])
    left_of_path = np.cross(fovea, calcarine)
    left_of_path /= np.linalg.norm(left_of_path)
    forwards = np.cross(left_of_path, fovea)
    dorsal: dict[Hemi, np.ndarray] = {"L": left_of_path, "R": -left_of_path}
    bearing = np.arctan2(sphere @ dorsal[average.hemi], sphere @ forwards)
    return np.arccos(np.clip(sphere @ fovea, -1, 1)) * np.exp(1j * bearing)


def _landmark(average: Cortex, sphere: np.ndarray, position_mm: tuple[int, ...]) -> np.ndarray:
    # Among fsaverage5's own vertices, so that subdividing does not move it.
    distance_mm = np.linalg.norm(average.white.vertices[:10242] - position_mm, axis=1)
    return sphere[distance_mm.argmin()]

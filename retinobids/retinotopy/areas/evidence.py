"""The measured maps as images, with how far each pixel can be trusted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from retinobids.core.areas import FlatPatch
from retinobids.core.cortex import Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, elevation_deg
from retinobids.surface.grid import FlatGrid

# Fine enough for V3, the narrowest band at about 5 mm; fitted fields are read between pixels.
GRID_SPACING_MM = 1.5
# The logarithm of eccentricity plus this grows about evenly along the cortex.
FOVEAL_OFFSET_DEG = 0.75
# What is left when noise is nil: partial volumes, veins and registration.
ANGLE_ERROR_FLOOR_DEG = 5.0
_CONFLUENCE_DEG = 0.8
# Trust in a pixel is halved at each of these.
_USELESS_ANGLE_SD_DEG = 25.0
_USELESS_WEIGHT_SHARE = 0.02
_USELESS_ROUGHNESS = 0.2


@dataclass(frozen=True, eq=False)
class Evidence:
    """Images of one hemisphere's maps. A right hemisphere is mirrored to look like a left one.

    Attributes
    ----------
    elevation_deg
        The angle from the contralateral horizontal meridian, positive upwards.
    log_eccentricity
        The logarithm of eccentricity plus `FOVEAL_OFFSET_DEG`.
    angle_sd_deg
        The elevation's standard error, floor included.
    weight
        The map's weight as a share of that of strongly responding cortex.
    trust
        From 0, for no estimate or mere noise, to 1.
    """

    grid: FlatGrid
    elevation_deg: np.ndarray
    log_eccentricity: np.ndarray
    angle_sd_deg: np.ndarray
    weight: np.ndarray
    trust: np.ndarray

    @cached_property
    def outwards(self) -> np.ndarray:
        """The direction x + iy in which eccentricity grows; shorter than 1 where it hardly does."""
        slope = self.grid.slope(self.log_eccentricity, 4.0, self.trust)
        return slope / np.hypot(np.abs(slope), 0.01)

    @cached_property
    def log_eccentricity_range(self) -> tuple[float, float]:
        """The least and the greatest that the responding cortex reaches, outliers aside."""
        values = self.log_eccentricity[self.trust > 0.5]
        low, high = np.percentile(values, [2, 98]) if len(values) else (0, 0)
        return float(low), float(high)

    @cached_property
    def confluence(self) -> np.ndarray:
        """Where the foveal parts of all areas meet, too closely for polar angle to part them."""
        least = max(np.log(_CONFLUENCE_DEG + FOVEAL_OFFSET_DEG), self.log_eccentricity_range[0])
        return self.grid.blur(self.log_eccentricity, 1.5, self.trust) < least

    def sweep_deg_per_mm(self, sigma_mm: float) -> np.ndarray:
        """Return the elevation's slope along lines of equal eccentricity, negative in V1."""
        elevation = np.clip(self.elevation_deg, -100, 100)
        return (self.outwards.conj() * self.grid.slope(elevation, sigma_mm, self.trust)).imag

    def mirrored(self) -> "Evidence":
        """Return the same maps with the upper and lower visual field exchanged."""
        return replace(self, elevation_deg=-self.elevation_deg)


def gather_evidence(patch: FlatPatch, field_map: VisualFieldMap, hemi: Hemi) -> Evidence:
    """Resample a whole hemisphere's `field_map` on a grid over `patch`."""
    mirror = [1 if hemi == "L" else -1, 1]
    grid = FlatGrid.over(Mesh(patch.mesh.vertices * mirror, patch.mesh.faces), GRID_SPACING_MM)
    maps = field_map.take(patch.indices)
    valid = maps.valid & (maps.eccentricity_deg >= 0) & np.isfinite(maps.weight)
    coverage = grid.image(valid * 1.0)

    def image(values: np.ndarray) -> np.ndarray:
        return grid.image(np.where(valid, values, 0)) / np.maximum(coverage, 1e-9)

    elevation = np.radians(elevation_deg(np.where(valid, maps.angle_deg, 0), hemi))
    log_eccentricity = image(np.log(np.abs(maps.eccentricity_deg) + FOVEAL_OFFSET_DEG))
    weight = image(maps.weight)
    known = coverage > 0.5
    weight /= np.percentile(weight[known], 90) if known.any() else 1
    trust = known * weight / (weight + _USELESS_WEIGHT_SHARE)
    if maps.angle_sd_deg is None:
        noise_deg = ANGLE_ERROR_FLOOR_DEG / np.sqrt(np.maximum(weight, 1e-3)) / 2
    else:
        noise_deg = image(np.minimum(np.nan_to_num(maps.angle_sd_deg, nan=180), 180))
        trust /= 1 + (noise_deg / _USELESS_ANGLE_SD_DEG) ** 4
    # Maps fitted elsewhere may hold a value at every vertex and no weight. Where nothing
    # responds, their eccentricity jumps about.
    roughness = np.abs(log_eccentricity - grid.blur(log_eccentricity, 2.0, trust))
    trust /= 1 + (grid.blur(roughness, 1.5, trust) / _USELESS_ROUGHNESS) ** 6
    return Evidence(
        grid,
        np.degrees(np.angle(image(np.exp(1j * elevation)))),
        log_eccentricity,
        np.hypot(noise_deg, ANGLE_ERROR_FLOOR_DEG),
        weight,
        trust,
    )

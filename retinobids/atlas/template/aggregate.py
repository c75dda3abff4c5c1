"""The cohort's confidence-weighted mean, formed one hemisphere at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from retinobids.atlas.template.result import PatchMap
from retinobids.atlas.template.settings import TemplateSettings

Range = tuple[float, float]

_ANGLE_EDGES_DEG = np.linspace(-90, 90, 721)
# The paper leaves out the same 1.25 degrees at the fovea for stimuli of 10 and of 20 degrees.
_FOVEAL_SCALE_LIMIT_DEG = 10.0


def trimmed_range(stimuli_deg: Sequence[Range | None], trim_fraction: float) -> Range | None:
    """Return the eccentricities that the cohort's median stimulus measures without edge bias."""
    known = [extent for extent in stimuli_deg if extent is not None]
    if not known:
        return None
    inner, outer = np.median(known, axis=0).tolist()
    foveal_margin = trim_fraction * min(outer, _FOVEAL_SCALE_LIMIT_DEG)
    return max(inner, foveal_margin), outer * (1 - trim_fraction)


def within(patch_map: PatchMap, range_deg: Range) -> np.ndarray:
    """Return the (p,) mask of estimates whose eccentricity lies in the range."""
    eccentricity = patch_map.eccentricity_deg
    return patch_map.valid & (eccentricity >= range_deg[0]) & (eccentricity <= range_deg[1])


class Aggregator:
    """Running sums over hemispheres, whose size does not depend on how many there are.

    Parameters
    ----------
    range_deg
        What to trim the aggregate to. Without it, only its extreme centiles are left out.
    """

    def __init__(self, vertex_count: int, range_deg: Range | None) -> None:
        self.count, self._range_deg = 0, range_deg
        # Weighted cosine, sine and eccentricity; the weight, its square, and how many have one.
        self._sums = np.zeros((6, vertex_count))
        self._histogram = np.zeros(len(_ANGLE_EDGES_DEG) - 1)

    def add(self, patch_map: PatchMap) -> None:
        """Add one hemisphere."""
        valid = patch_map.valid
        weight, angle_rad = patch_map.weight[valid], np.radians(patch_map.elevation_deg[valid])
        weighted = [np.cos(angle_rad), np.sin(angle_rad), patch_map.eccentricity_deg[valid]]
        self._sums[:, valid] += [*(weight * np.array(weighted)), weight, weight**2, weight > 0]
        counted = valid if self._range_deg is None else within(patch_map, self._range_deg)
        angles_deg = np.clip(patch_map.elevation_deg[counted], -90, 90)
        self._histogram += np.histogram(angles_deg, _ANGLE_EDGES_DEG)[0]
        self.count += 1

    def merged(self, others: Sequence["Aggregator"]) -> "Aggregator":
        """Return the sums of this part of the cohort and of `others`."""
        total = Aggregator(self._sums.shape[1], self._range_deg)
        for part in (self, *others):
            total.count += part.count
            total._sums += part._sums
            total._histogram += part._histogram
        return total

    def mean(self) -> PatchMap:
        """Return the plain weighted mean, with the paper's confidence: sum(F^2) / sum(F)."""
        cos, sin, eccentricity, weight, squared, _ = self._sums
        total = np.where(weight > 0, weight, 1)
        angle_deg = np.degrees(np.arctan2(sin, cos))
        return PatchMap(angle_deg, eccentricity / total, squared / total).where(weight > 0)

    def trimmed(self, settings: TemplateSettings) -> tuple[PatchMap, Range]:
        """Return the mean as it is registered, and the eccentricities that it is trimmed to."""
        mean = self.mean().where(self._sums[5] >= settings.min_coverage * self.count - 1e-6)
        if not mean.valid.any():
            return mean, self._range_deg or (np.nan, np.nan)
        low, high = self._range_deg or np.percentile(mean.eccentricity_deg[mean.valid], [1, 99])
        mean = mean.where(within(mean, (low, high)))
        if settings.correct_angles and mean.valid.any() and self._histogram.any():
            mean = replace(mean, elevation_deg=self._corrected_deg(mean))
        return mean, (float(low), float(high))

    def _corrected_deg(self, mean: PatchMap) -> np.ndarray:
        """Undo the pull of averaging away from the meridians, by matching distributions."""
        ordered = np.sort(mean.elevation_deg[mean.valid])
        below, up_to = (ordered.searchsorted(mean.elevation_deg, s) for s in ("left", "right"))
        cumulative = np.r_[0, np.cumsum(self._histogram)] / self._histogram.sum()
        corrected = np.interp((below + up_to) / (2 * len(ordered)), cumulative, _ANGLE_EDGES_DEG)
        return np.where(mean.valid, corrected, np.nan)

"""Cortical magnification from how much cortex represents each ring of the visual field.

Dividing areas needs no derivative of a noisy map, and no flattening. The curve is Horton and
Hoyt's (1991) linear magnification M(E) = A / (E + e2), whose square is the areal magnification.
"""

from dataclasses import dataclass

import numpy as np

# A receptive field that overhangs an edge of the stimulus seems to lie farther from that edge.
# Sigma reaches a third of the eccentricity in V3 and hV4, so two of it clear the rim at 0.6 of the
# radius. A pRF model knows where the stimulus ended, and holds for longer.
INNER_MARGIN = 2.5
PHASE_RIM_SHARE, MODEL_RIM_SHARE = 0.6, 0.8
# Nearer to fixation, eye movements and the foveal confluence decide the result.
MIN_ECCENTRICITY_DEG = 1.0
MIN_BINS = 3
E2_GRID_DEG = np.concatenate([[0.0], np.geomspace(0.01, 100, 922)])


@dataclass(frozen=True)
class MagnificationFit:
    """M(E) = `scale_mm` / (E + `e2_deg`). Unless `bounded`, only the curve means anything."""

    scale_mm: float
    e2_deg: float
    bounded: bool

    def __call__(self, eccentricity_deg: float) -> float:
        return self.scale_mm / (eccentricity_deg + self.e2_deg)

    def area_mm2(self, inner_deg: float, outer_deg: float, span_deg: float) -> float:
        """Return the cortex that the curve gives a ring's sector; 0 if the ring is empty."""
        edges_deg = np.array([inner_deg, max(inner_deg, outer_deg)])
        return float(self.scale_mm**2 * _unit_areas(edges_deg, self.e2_deg, span_deg)[0])


def bin_edges_deg(
    range_deg: tuple[float, float], bin_octaves: float, rim_share: float
) -> np.ndarray:
    """Return edges in the trustworthy part of a stimulated range; none if there is no such part.

    Edges are powers of two, so that bins agree between stimuli. The outermost bin ends at the
    limit, and is between half a bin and one and a half wide.
    """
    inner = max(range_deg[0] * INNER_MARGIN, MIN_ECCENTRICITY_DEG)
    outer = range_deg[1] * rim_share
    if not outer > inner:
        return np.empty(0)
    first, last = np.log2([inner, outer]) / bin_octaves
    steps = np.arange(np.ceil(first - 1e-9), last - 0.5)
    return np.append(2 ** (steps * bin_octaves), outer) if len(steps) else np.empty(0)


def linear_magnification(
    edges_deg: np.ndarray, area_mm2: np.ndarray, span_deg: float
) -> np.ndarray:
    """Return mm per degree in each bin, for an area that represents `span_deg` of polar angle."""
    return np.sqrt(area_mm2 / (np.radians(span_deg) / 2 * np.diff(edges_deg**2)))


def fit_magnification(
    edges_deg: np.ndarray, area_mm2: np.ndarray, span_deg: float
) -> MagnificationFit | None:
    """Fit the integral of the curve over each bin to its area; None with too few filled bins.

    The fit is to the roots of the areas, so a nearly empty bin cannot dominate as in a log fit.
    Empty bins are left out: the area was not mapped there.
    """
    filled = area_mm2 > 0
    if filled.sum() < MIN_BINS:
        return None
    integral = _unit_areas(edges_deg, E2_GRID_DEG[:, None], span_deg)
    shapes, observed = np.sqrt(integral[:, filled]), np.sqrt(area_mm2[filled])
    scales_mm = shapes @ observed / (shapes**2).sum(axis=1)
    best = int(np.argmin(((scales_mm[:, None] * shapes - observed) ** 2).sum(axis=1)))
    bounded = bool(E2_GRID_DEG[best] < edges_deg[-1] * 2)
    return MagnificationFit(float(scales_mm[best]), float(E2_GRID_DEG[best]), bounded)


def _unit_areas(edges_deg: np.ndarray, e2_deg: np.ndarray | float, span_deg: float) -> np.ndarray:
    """Return the integral of E / (E + e2)^2 over each bin, times the span in radians."""
    return np.radians(span_deg) * np.diff(
        np.log(edges_deg + e2_deg) + e2_deg / (edges_deg + e2_deg)
    )

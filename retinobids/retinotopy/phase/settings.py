"""Tuning parameters of the phase analysis."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median
from typing import Literal

from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.stimulus.blocks import RunStimulus, sweeps_of

USUAL_PERIOD_S = 32.0


@dataclass(frozen=True, kw_only=True)
class PhaseSettings:
    """The `phase` section of the settings.

    Attributes
    ----------
    assumed_delay_s
        The haemodynamic delay when no pair of opposite directions measures it. The default is that
        of the canonical response at the runs' period.
    assignment
        ``mixture`` models each voxel as a sum of the cortex that it covers; ``nearest`` is the
        paper's method, which gives each voxel to one vertex.
    sigma_mm
        Width of the geodesic Gaussian of ``nearest``, and of the finest detail of ``mixture``.
    min_snr, max_distance_mm
        ``nearest`` leaves out voxels below this SNR, or farther than this from mid-thickness.
    """

    assumed_delay_s: float | None = None
    assignment: Literal["mixture", "nearest"] = "mixture"
    sigma_mm: float = 1.5
    min_snr: float = 2.0
    max_distance_mm: float = 2.5

    def __post_init__(self) -> None:
        if not 0 <= (self.assumed_delay_s or 0) <= 15:
            raise ValueError("assumed_delay_s must lie between 0 and 15")
        if not 0.3 <= self.sigma_mm <= 10:
            raise ValueError("sigma_mm must lie between 0.3 and 10")
        if not 0 <= self.min_snr <= 100:
            raise ValueError("min_snr must lie between 0 and 100")
        if not 0 < self.max_distance_mm <= 10:
            raise ValueError("max_distance_mm must lie between 0 and 10")

    def delay_s(self, stimuli: Iterable[RunStimulus]) -> float:
        """Return the delay to assume for runs with these stimuli."""
        if self.assumed_delay_s is not None:
            return self.assumed_delay_s
        periods_s = [block.period_s for run in stimuli for block in sweeps_of(run)]
        return round(Hrf().delay_s(median(periods_s or [USUAL_PERIOD_S])), 1)

"""The BOLD response to a brief stimulus, and its sum over a stimulus's history."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

# Both lobes have died away by this many times the time to peak.
SUPPORT_IN_PEAKS = 9


@dataclass(frozen=True)
class Hrf:
    """The difference of two gamma densities. The defaults give SPM's canonical response.

    Attributes
    ----------
    peak_s
        When the first lobe peaks. It stretches the whole response.
    undershoot
        The area of the second lobe over that of the first.
    undershoot_lag
        When the second lobe peaks, as a multiple of `peak_s`.
    sharpness
        The power of time with which the first lobe rises; a higher one narrows both lobes.
    """

    peak_s: float = 5.0
    undershoot: float = 1 / 6
    undershoot_lag: float = 3.0
    sharpness: float = 5.0

    def step_response(self, lag_s: np.ndarray) -> np.ndarray:
        """Return the response `lag_s` after a stimulus that stays on; it settles at 1."""
        scaled = np.maximum(lag_s, 0) * self.sharpness / self.peak_s
        first, second = (
            gammainc(1 + lag * self.sharpness, scaled) for lag in (1, self.undershoot_lag)
        )
        return (first - self.undershoot * second) / (1 - self.undershoot)

    def impulse_response(self) -> np.ndarray:
        """Return (2, k): times in seconds, and the response to a brief stimulus over its peak."""
        times_s = np.linspace(0, 32, 321)
        response = self.step_response(times_s + 0.05) - self.step_response(times_s - 0.05)
        return np.array([times_s, response / response.max()])

    def delay_s(self, period_s: float) -> float:
        """Return the lag behind a sinusoid, which the undershoot shortens at long periods."""
        edges_s = np.linspace(0, SUPPORT_IN_PEAKS * self.peak_s, 1024)
        turns = np.exp(1j * np.pi * (edges_s[1:] + edges_s[:-1]) / period_s)
        phase = np.angle(np.diff(self.step_response(edges_s)) @ turns)
        return float(phase / (2 * np.pi) % 1 * period_s)

    def convolution(self, edges_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """Return (times, steps): the response at `times_s` to a stimulus between two `edges_s`."""
        # A table, since the incomplete gamma function is slow and the lags are many.
        lags_s = np.linspace(0, SUPPORT_IN_PEAKS * self.peak_s, 1024)
        risen = np.interp(times_s[:, None] - edges_s, lags_s, self.step_response(lags_s))
        return -np.diff(risen, axis=1).astype(np.float32)

"""Tuning parameters of the pRF fit."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PrfSettings:
    """How receptive fields are fitted.

    Attributes
    ----------
    estimate_hrf
        Whether the participant's haemodynamic response is estimated, starting from the one below.
    hrf_peak_s, hrf_undershoot
        The response's time to peak, and the area of its undershoot over that of its peak.
    """

    estimate_hrf: bool = True
    hrf_peak_s: float = 5.0
    hrf_undershoot: float = 1 / 6

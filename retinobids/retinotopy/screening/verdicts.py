"""Which runs count, and for how much."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from retinobids.core.findings.finding import Finding, name_runs
from retinobids.core.findings.runs import DISCORDANT_RUN, NO_RETINOTOPY, SILENT_RUN
from retinobids.retinotopy.screening.quality import RunResponse

Fault = Literal["silent", "discordant", "wrong period"]

# A run is silent below this share of the strongest run's amplitude, unless its response still
# has this many times the power of the noise. Sound runs of one phantom differ by up to 0.65.
SILENT_SHARE, CLEAR_RATIO = 0.3, 3.0
# Simulated maps spread by 0.33 to 0.9, and the measured response to blocks of pictures by 0.02.
LEAST_SPREAD = 0.1
# A run is discordant this far below the agreement among the runs that it is compared with.
# Simulated bars that are upside down fall short by only 0.26, since the fovea still agrees.
DISCORDANT_GAP = 0.2
# Below this, two runs do not agree. Sound pairs reach 0.85, and 0.45 at the limit of usable noise.
LEAST_AGREEMENT = 0.3
GAIN_RANGE = (0.25, 2.0)


@dataclass(frozen=True, kw_only=True)
class RunVerdict:
    """A run's figures, and what became of it.

    Attributes
    ----------
    agreement
        The median of its correlations with the runs that share its stimulus; NaN if none does.
    lag_s
        How much later than expected it responds; NaN if the data cannot tell.
    gain
        Its amplitude over that of those runs.
    weight
        Its precision, as a share of the best of those runs'. It is 0 if the run is left out.
    """

    name: str
    session: str | None
    response: RunResponse
    agreement: float
    lag_s: float
    noise_components: int
    fault: Fault | None
    gain: float
    weight: float

    def figures(self) -> dict[str, object]:
        """Return the verdict as plain values, for the quality file."""
        numbers = {
            "response_percent": self.response.amplitude_percent,
            "response_over_noise": self.response.ratio,
            "spread": self.response.spread,
            "lag_s": self.lag_s,
            "agreement": self.agreement,
            "weight": self.weight,
        }
        known = {
            key: round(value, 2) if np.isfinite(value) else None for key, value in numbers.items()
        }
        return known | {"noise_components": self.noise_components, "fault": self.fault}


def find_faults(responses: Sequence[RunResponse], agreement: np.ndarray) -> list[Fault | None]:
    """Return what is wrong with each run, given their (runs, runs) `agreement`.

    Two runs that contradict each other both stay, unless one is plainly the poorer.
    """
    strongest = max(one.amplitude_percent for one in responses)
    silent = [
        one.amplitude_percent < SILENT_SHARE * strongest and one.ratio < CLEAR_RATIO
        for one in responses
    ]
    reliability = np.array([one.ratio / (one.ratio + CLEAR_RATIO) for one in responses])
    faults: list[Fault | None] = []
    for index, own in enumerate(responses):
        peers = np.flatnonzero(np.isfinite(agreement[index]) & ~np.array(silent))
        among = _median(agreement[np.ix_(peers, peers)])
        with_them = _median(agreement[index, peers])
        if among >= LEAST_AGREEMENT:
            # A noisier run agrees less, without contradicting anything.
            noisier = reliability[index] / np.median(reliability[peers])
            discordant = with_them < among * np.sqrt(min(noisier, 1)) - DISCORDANT_GAP
        else:
            poorer = all(_is_poorer(own, responses[peer]) for peer in peers.tolist())
            discordant = with_them < LEAST_AGREEMENT and poorer
        faults.append("silent" if silent[index] else "discordant" if discordant else None)
    return faults


def _is_poorer(own: RunResponse, other: RunResponse) -> bool:
    weaker = own.amplitude_percent < other.amplitude_percent / 2
    return not is_uniform(other) and (weaker or own.spread < LEAST_SPREAD <= other.spread)


def is_uniform(response: RunResponse) -> bool:
    """Tell whether a run clearly responds, but everywhere at the same time."""
    return response.ratio > 2 * CLEAR_RATIO and response.spread < LEAST_SPREAD


def typical_agreement(agreement: np.ndarray, used: np.ndarray) -> list[float]:
    """Return each run's median agreement with the other runs that are `used`."""
    return [_median(row[used]) for row in agreement]


def gains(responses: Sequence[RunResponse], agreement: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return each run's amplitude over the median of the `used` runs that share its stimulus."""
    amplitudes = np.array([one.amplitude_percent for one in responses])
    typical = np.array([np.median(amplitudes[row]) for row in _alike(agreement, used)])
    ratios = np.divide(amplitudes, typical, out=np.ones(len(used)), where=typical > 0)
    return ratios.clip(*GAIN_RANGE)


def weights(
    responses: Sequence[RunResponse], agreement: np.ndarray, used: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Return each run's precision, as a share of the best among those that share its stimulus."""
    precision = used * (gain / [one.noise_percent for one in responses]) ** 2
    return precision / np.maximum((precision * _alike(agreement, used)).max(axis=1), 1e-30)


def _alike(agreement: np.ndarray, used: np.ndarray) -> np.ndarray:
    return (np.isfinite(agreement) & used) | np.eye(len(used), dtype=bool)


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def run_findings(verdicts: Sequence[RunVerdict]) -> list[Finding]:
    """Name the runs that are silent, discordant or without retinotopy."""
    findings = []
    strongest = max(run.response.amplitude_percent for run in verdicts)
    for run in verdicts:
        outcome = "It counts in full, as the settings ask." if run.weight else "It was left out."
        if run.fault == "silent":
            kind, seen = (
                SILENT_RUN,
                f"shows no response to its stimulus: {run.response.amplitude_percent:.2f}% of the "
                f"signal, where the best run has {strongest:.2f}%",
            )
        elif run.fault == "discordant":
            kind, seen = (
                DISCORDANT_RUN,
                f"contradicts the other runs of its stimulus, at a correlation of "
                f"{run.agreement:.2f}",
            )
        else:
            continue
        findings.append(kind.found(f"{run.name} {seen}. {outcome}", runs=[run.name]))
    if names := [run.name for run in verdicts if run.weight and is_uniform(run.response)]:
        findings.append(uniform_finding(names, "The coordinate that they should map is arbitrary."))
    return findings


def uniform_finding(names: Sequence[str], outcome: str) -> Finding:
    """Return the warning for runs without retinotopy."""
    return NO_RETINOTOPY.found(
        f"These runs hold no retinotopy: {name_runs(names)}. Whatever responds in them does so "
        f"all at once, where a moving stimulus would drive each part of a map in turn. {outcome}",
        runs=names,
    )

"""The haemodynamic delay, from sweeps in opposite directions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retinobids.retinotopy.assignment.codes import Code, code_of, in_code
from retinobids.retinotopy.phase.fourier import WHOLE, BlockResponse

# A unit counts towards the participant's delay when both directions reach this SNR.
MIN_SNR = 3.5
MIN_UNITS = 20
# How much delays vary over the visual cortex; a noisy unit's is drawn towards the mean.
SPREAD_S = 1.0


@dataclass(frozen=True, eq=False)
class Delay:
    """The delay that one code's opposite directions show.

    Attributes
    ----------
    mean_s
        Over the responsive units. It is known only up to half a period, and is the
        one nearest to the assumed delay.
    coherence
        From 0 to 1: how well the units agree. It is low if the runs were not opposite after all.
    unit_s, precision
        (units,) each one's own delay, and its inverse variance.
    """

    mean_s: float
    coherence: float
    unit_s: np.ndarray
    precision: np.ndarray


def measure_delays(responses: Sequence[BlockResponse], assumed_s: float) -> dict[Code, Delay]:
    """Return the delay of each code that was swept both ways and evoked a response."""
    sums: dict[Code, dict[tuple[int, float], np.ndarray]] = {}
    for response in responses:
        block, weight = response.block, 1 / response.variance
        entry = np.array([in_code(block, response.values[:, WHOLE]) * weight, weight])
        groups = sums.setdefault(code_of(block), {})
        key = (block.sense, block.period_s)
        groups[key] = groups.get(key, 0) + entry
    delays = {code: _delay(groups, assumed_s) for code, groups in sums.items()}
    return {code: delay for code, delay in delays.items() if delay is not None}


def pooled_delay(delays: Sequence[Delay]) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's delay over all codes, drawn towards the mean, and its precision."""
    precision = np.sum([delay.precision for delay in delays], axis=0)
    total = np.sum([delay.precision * delay.unit_s for delay in delays], axis=0)
    mean_s = np.mean([delay.mean_s for delay in delays])
    return (total + mean_s / SPREAD_S**2) / (precision + 1 / SPREAD_S**2), precision


def _delay(groups: dict[tuple[int, float], np.ndarray], assumed_s: float) -> Delay | None:
    # In units of the noise, so that the modulus is an SNR.
    scaled = {k: total / np.sqrt(np.maximum(w.real, 1e-30)) for k, (total, w) in groups.items()}
    pairs = [(a, b) for a in scaled for b in scaled if a[0] > 0 > b[0]]
    if not pairs:
        return None
    forth, back = (np.array([scaled[pair[side]] for pair in pairs]) for side in (0, 1))
    rate = np.array([[2 * np.pi * (1 / a[1] + 1 / b[1])] for a, b in pairs])
    # The position cancels in this product, and leaves the phase rate * delay.
    product = forth * np.conj(back)
    strong = np.minimum(np.abs(forth), np.abs(back)) > MIN_SNR
    if strong.sum() < MIN_UNITS:
        return None

    # Units that only just pass are many, and include the noise's own tail: they count least.
    say = np.clip(np.minimum(np.abs(forth), np.abs(back)) - MIN_SNR, 0, MIN_SNR)
    votes = (say * np.exp(1j * np.angle(product))).sum(axis=1, keepdims=True)
    ambiguity_s = float(2 * np.pi / rate.min())
    trials_s = assumed_s + np.linspace(-0.5, 0.5, 2001) * ambiguity_s
    agreement = (votes * np.exp(-1j * rate * trials_s)).real.sum(axis=0) / say.sum()
    mean_s = float(trials_s[agreement.argmax()])

    power = np.abs(forth) ** 2 + np.abs(back) ** 2
    precision = rate**2 * np.abs(product) ** 2 / np.maximum(power, 1e-30)
    excess_s = np.angle(product * np.exp(-1j * rate * mean_s)) / rate
    total = precision.sum(axis=0)
    unit_s = mean_s + (precision * excess_s).sum(axis=0) / np.maximum(total, 1e-30)
    return Delay(mean_s, float(agreement.max()), unit_s, total)

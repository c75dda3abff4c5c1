"""One response for each code, from all the blocks that share it."""

from collections.abc import Mapping, Sequence

import numpy as np

from retinobids.retinotopy.assignment.codes import Code, code_of, in_code
from retinobids.retinotopy.assignment.response import Response
from retinobids.retinotopy.phase.delay import SPREAD_S, Delay, pooled_delay
from retinobids.retinotopy.phase.fourier import HALVES, NOISE, WHOLE, BlockResponse


def combine_blocks(
    responses: Sequence[BlockResponse],
    sessions: Sequence[str | None],
    delays: Mapping[Code, Delay],
    assumed_delay_s: float,
) -> dict[Code, Response]:
    """Remove the delay and average; `sessions` names the session of each response.

    The parts of each result are the two halves of the data, named ``1`` and ``2``, and ``ses-``
    followed by each session's label when there are several.
    """
    fallback_s = pooled_delay(list(delays.values()))[0] if delays else np.array(assumed_delay_s)
    combined = {}
    for code in dict.fromkeys(code_of(response.block) for response in responses):
        own = [k for k, response in enumerate(responses) if code_of(response.block) == code]
        # With both directions, an error in the delay turns them by opposite angles and cancels.
        delay_s = np.array(delays[code].mean_s) if code in delays else fallback_s
        values, variance = _average([responses[k] for k in own], delay_s)
        parts, shares = {}, {}
        if np.isfinite(values[:, HALVES]).all():
            parts = {"1": values[:, HALVES[0]], "2": values[:, HALVES[1]]}
        if len(set(sessions)) > 1:
            for session in dict.fromkeys(sessions[k] for k in own):
                chosen = [responses[k] for k in own if sessions[k] == session]
                part, its_variance = _average(chosen, delay_s)
                parts[f"ses-{session}"] = part[:, WHOLE]
                seen = np.isfinite(its_variance)
                ratios = variance[seen] / its_variance[seen] if seen.any() else 1.0
                shares[f"ses-{session}"] = min(float(np.median(ratios)), 1.0)
        combined[code] = Response(values[:, WHOLE], variance, values[:, NOISE], parts, shares)
    return combined


def _average(
    responses: Sequence[BlockResponse], delay_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weigh repeats by their noise, and then the two directions.

    Equal weights cancel a unit's own delay. They give way only as far as one direction's excess
    of noise outweighs the error that this would leave.
    """
    total: dict[int, np.ndarray] = {}
    precision: dict[int, np.ndarray] = {}
    for response in responses:
        block, weight = response.block, 1 / response.variance
        prompt = response.values * np.exp(-2j * np.pi * delay_s / block.period_s)[..., None]
        total[block.sense] = total.get(block.sense, 0) + in_code(block, prompt) * weight[:, None]
        precision[block.sense] = precision.get(block.sense, 0) + weight
    own = {s: np.divide(1, w, out=np.zeros_like(w), where=w > 0) for s, w in precision.items()}
    means = {sense: total[sense] * own[sense][:, None] for sense in total}
    power = np.mean([np.abs(mean[:, WHOLE]) ** 2 for mean in means.values()], axis=0)
    drift = 2 * power * (2 * np.pi * SPREAD_S / responses[0].block.period_s) ** 2
    weights = {s: np.where(own[s] > 0, 1 / np.maximum(own[s] + drift, 1e-30), 0) for s in own}
    whole = np.sum(list(weights.values()), axis=0)
    shares = {sense: weight / np.maximum(whole, 1e-30) for sense, weight in weights.items()}
    values = np.sum([means[sense] * shares[sense][:, None] for sense in means], axis=0)
    variance = np.sum([own[sense] * shares[sense] ** 2 for sense in own], axis=0)
    return values, np.where(whole > 0, variance, np.inf)

"""What a pRF fit says about the description of the stimuli."""

from collections.abc import Sequence

import numpy as np

from retinobids.core.findings.finding import Finding
from retinobids.core.findings.maps import PRF_NOT_CONVERGED
from retinobids.core.findings.protocol import HRF_ASSUMED, HRF_IMPLAUSIBLE, RUNS_DISAGREE
from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.prf.fit import HRF_LEAST_Z, PrfFitter
from retinobids.retinotopy.prf.phasors import evidence
from retinobids.retinotopy.prf.solver import search
from retinobids.retinotopy.prf.statistics import UnitFields, noise_variance, sum_of_squares

# Of the first lobe's mean, which is 6 s in the canonical response and steadier than its peak.
PLAUSIBLE_DELAY_S = (3.0, 9.0)
CHECKED_UNITS, LEAST_CHECKED_UNITS = 1000, 30
# A few strong units at the rim of the stimulus wander along it in any data.
MOST_UNCONVERGED_SHARE = 0.1
LEAST_AGREEMENT = 0.35


def hrf_findings(hrf: Hrf, obstacle: str | None) -> list[Finding]:
    """Report a response that `obstacle` kept from being estimated, or that no brain has."""
    peak_s = hrf.peak_s
    if obstacle:
        message = (
            f"The haemodynamic response was taken to peak at {peak_s:.1f} s and not estimated, "
            f"because {obstacle}. An error in it shifts the fields along the stimulus's path."
        )
        return [HRF_ASSUMED.found(message)]
    if not PLAUSIBLE_DELAY_S[0] <= peak_s * (1 + 1 / hrf.sharpness) <= PLAUSIBLE_DELAY_S[1]:
        message = (
            f"The haemodynamic response seems to peak at {peak_s:.1f} s, where 4 to 6 s is usual. "
            f"The stimulus may have started {'later' if peak_s > 5 else 'earlier'} than the "
            "protocol says."
        )
        return [HRF_IMPLAUSIBLE.found(message)]
    return []


def run_findings(fitter: PrfFitter, fields: UnitFields, names: Sequence[str]) -> list[Finding]:
    """Name the runs that the fields fitted to all runs do not predict."""
    strong = np.flatnonzero(evidence(fields) > HRF_LEAST_Z**2)
    units = strong[:: len(strong) // CHECKED_UNITS + 1]
    if len(names) < 2 or len(units) < LEAST_CHECKED_UNITS:
        return []
    centres = np.column_stack([fields.x_deg, fields.y_deg, np.log(fields.size_deg)])[units]
    weights = fields.gain[units, None] * fitter.model.stack.weigh(centres)[:, 0]
    predicted = weights @ fitter.model.courses.T
    failing = [
        name
        for index, name in enumerate(names)
        if run_agreement(fitter, index, units, predicted) < LEAST_AGREEMENT
    ]
    if not failing:
        return []
    message = f"The receptive fields fitted to all runs do not predict {', '.join(failing)}."
    remedy = (
        "Either the runs are not described alike (check each one's `file`, `direction` and "
        "`onset_s` in the protocol), or the participant did not watch: leave such a run out with "
        "`stimulus: none`."
    )
    return [RUNS_DISAGREE.found(message, runs=failing, remedy=remedy)]


def run_agreement(fitter: PrfFitter, index: int, units: np.ndarray, predicted: np.ndarray) -> float:
    """Return about 1 if a run bears out the (units, volumes) `predicted`, and about 0 if not.

    It is the lesser of two lower quartiles. One is the run's gain relative to that of all runs,
    which is 0 in a run that shows nothing of its supposed stimulus. The other is what the
    prediction explains of the run over what the run's own best field does, which is low when two
    runs pull the fields apart and each is half satisfied.
    """
    run, volumes = fitter.runs[index], fitter.run_of_volume == index
    data, own = run.data[units].astype(np.float32), predicted[:, volumes]
    power, total = sum_of_squares(own) + 1e-30, sum_of_squares(data)
    along = np.einsum("nt,nt->n", own, data)
    driven = run.seen[units] & (power > 0.2 * sum_of_squares(predicted) / len(fitter.runs))
    measures = [(along / power)[driven]]

    alone = fitter.model.restrict(volumes)
    best = search(alone, data @ alone.courses[volumes], total)[1].clip(0) ** 2
    clear = best > HRF_LEAST_Z**2 * noise_variance(data, best, volumes.sum(), 1.0)
    measures.append((along.clip(0) ** 2 / power)[clear] / best[clear])
    quartiles = [np.percentile(one, 25) for one in measures if len(one) >= LEAST_CHECKED_UNITS]
    return float(min(quartiles, default=1.0))


def fit_findings(fields: UnitFields) -> list[Finding]:
    """Warn if the fits of many units that respond strongly did not converge."""
    settled = fields.converged[evidence(fields) > HRF_LEAST_Z**2]
    share = 1 - settled.mean() if len(settled) >= LEAST_CHECKED_UNITS else 0.0
    message = f"The receptive fields of {share:.0%} of the strongest responses did not converge."
    return [PRF_NOT_CONVERGED.found(message)] if share > MOST_UNCONVERGED_SHARE else []

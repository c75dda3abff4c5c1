"""Receptive fields in the form that the assignment to the cortex takes: phases with amplitudes.

Each field becomes the response that an ideal wedge and an ideal ring would have drawn from it.
Both methods then share one way from voxels to vertices, and one way of telling wedges apart.
"""

from collections.abc import Mapping

import numpy as np

from retinobids.retinotopy.assignment.codes import Code
from retinobids.retinotopy.assignment.response import Response
from retinobids.retinotopy.prf.statistics import PARAMETERS, UnitFields
from retinobids.retinotopy.stimulus.blocks import Ring, Wedge

# The ideal ring's path, as shares of the stimulus's radius, and the share of a cycle that it
# takes: its ends stay far enough apart never to be mistaken for each other.
RING_PATH = (0.02, 1.6)
RING_SHARE = 0.7
# The squared z that the best of all fields takes from noise alone.
CHANCE_Z_SQUARED = 7.0
NOISE_SAMPLES = 6


def evidence(fields: UnitFields) -> np.ndarray:
    """Return each unit's squared z beyond chance; 0 without a field, or if it is suppressed."""
    beyond = PARAMETERS * fields.f_statistic - CHANCE_Z_SQUARED
    return np.where((beyond > 0) & (fields.gain > 0), beyond, 0)


def as_responses(
    whole: UnitFields,
    parts: Mapping[str, UnitFields],
    *,
    radius_deg: float,
    wedges: int,
    seed: int,
) -> dict[Code, Response]:
    """Return the fields of all the data, and of named `parts` of it, as two responses."""
    inner_deg, outer_deg = (share * radius_deg for share in RING_PATH)
    wedge = Wedge(period_s=1, onset_s=0, direction="ccw", start_angle_deg=0, wedges=wedges)
    ring = Ring(
        period_s=1,
        onset_s=0,
        direction="expanding",
        eccentricity_deg=(inner_deg, outer_deg),
        scale="log",
    )
    per_log = 2 * np.pi * RING_SHARE / np.log(outer_deg / inner_deg)

    def phasors(fields: UnitFields) -> np.ndarray:
        outwards = np.log(fields.eccentricity_deg.clip(inner_deg, outer_deg) / inner_deg)
        phases = np.array([wedges * np.radians(fields.angle_deg), per_log * outwards])
        # A trace of amplitude marks a silent unit as measured.
        amplitude = np.nan_to_num(fields.noise_percent) * np.sqrt(evidence(fields) + 1e-6)
        return amplitude * np.exp(1j * np.nan_to_num(phases))

    values = phasors(whole)
    part_values = {name: phasors(fields) for name, fields in parts.items()}
    phase_sd = np.array(
        [
            wedges * np.radians(whole.angle_sd_deg),
            per_log * whole.eccentricity_sd_deg / whole.eccentricity_deg.clip(inner_deg),
        ]
    )
    sd = np.fmax(np.abs(values) * phase_sd, whole.noise_percent)
    rng = np.random.default_rng(seed)
    return {
        code: Response(
            values[k],
            np.where(sd[k] > 0, sd[k] ** 2, np.inf),
            np.nan_to_num(sd[k, :, None])
            * rng.normal(size=(len(values[k]), 2 * NOISE_SAMPLES)).view(complex),
            {name: part[k] for name, part in part_values.items()},
        )
        for k, code in enumerate([Code(wedge, 1.0), Code(ring, RING_SHARE)])
    }

"""From phases on the cortex to degrees of visual field."""

from collections.abc import Mapping

import numpy as np

from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.retinotopy.assignment.codes import Code
from retinobids.retinotopy.assignment.region import Region
from retinobids.retinotopy.assignment.response import Response
from retinobids.retinotopy.assignment.unwrapping import grow_unwrapped, mend_seam
from retinobids.retinotopy.stimulus.blocks import Wedge


def decode(responses: Mapping[Code, Response], region: Region, *, min_snr: float) -> VisualFieldMap:
    """Return the map over the region; a coordinate that no code encodes is NaN.

    A vertex has an estimate where the root mean square SNR of its coordinates exceeds `min_snr`.
    """
    snr = {code: response.snr for code, response in responses.items()}
    kinds = {code.is_angle for code in responses}
    power = {kind: sum(snr[code] ** 2 for code in snr if code.is_angle == kind) for kind in kinds}
    found = np.mean(list(power.values()), axis=0) > min_snr**2
    found &= np.min(list(power.values()), axis=0) > (min_snr / 3) ** 2

    # Of the angle as a unit vector and of the eccentricity: weighted sums, and their weights.
    total = {True: np.zeros(len(found), complex), False: np.zeros(len(found), complex)}
    precision = {True: np.zeros(len(found)), False: np.zeros(len(found))}
    for code, response in responses.items():
        # A code that is nearly silent where another of its kind responds adds only noise.
        useful = found & (snr[code] ** 2 > power[code.is_angle] / (2 * len(responses)))
        weight = np.where(useful, snr[code] ** 2, 0)
        position_deg, per_radian_deg = _position(code, response.values, weight, region)
        weight = weight / per_radian_deg**2
        value = np.exp(1j * np.radians(position_deg)) if code.is_angle else position_deg
        total[code.is_angle] += weight * value
        precision[code.is_angle] += weight

    angle, eccentricity = (np.where(precision[k] > 0, precision[k], np.nan) for k in (True, False))
    harmonic_mean = len(kinds) / sum(1 / np.maximum(one, 1e-30) for one in power.values())
    return VisualFieldMap(
        angle_deg=np.where(angle > 0, wrap_deg(np.angle(total[True], deg=True)), np.nan),
        eccentricity_deg=total[False].real / eccentricity,
        weight=np.where(found, harmonic_mean, 0),
        angle_sd_deg=angle**-0.5,
        eccentricity_sd_deg=eccentricity**-0.5,
    )


def _position(
    code: Code, values: np.ndarray, weight: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """Return degrees of visual field, and how many of them one radian of phase is."""
    # The seam lies in the middle of the blank gap, if there is one.
    slack = (1 - code.share) / 2
    cycles = (np.angle(values).astype(float) / (2 * np.pi) + slack) % 1
    if not code.is_circular:
        cycles = mend_seam(cycles, weight, region.wide)
    progress, step = (cycles - slack) / code.share, 1e-3
    position_deg = code.path.position_deg(progress)
    change_deg = np.abs(wrap_deg(code.path.position_deg(progress + step) - position_deg))
    per_radian_deg = change_deg / (2 * np.pi * step * code.share)
    if isinstance(code.path, Wedge):
        return which_wedge(position_deg, code.path.wedges, weight, region), per_radian_deg
    return np.maximum(position_deg, 0), per_radian_deg


def which_wedge(
    angle_deg: np.ndarray, wedges: int, weight: np.ndarray, region: Region
) -> np.ndarray:
    """Choose among angles that differ by whole wedges: a hemisphere sees the opposite hemifield."""
    if wedges == 1:
        return angle_deg
    step_deg = 360 / wedges
    lowest_deg = np.full(len(angle_deg), -step_deg / 2)
    lowest_deg[region.rows("R")] += 180
    cycles = (angle_deg - lowest_deg) / step_deg % 1
    if wedges == 2:
        return lowest_deg + step_deg * mend_seam(cycles, weight, region.wide)
    return lowest_deg + step_deg * grow_unwrapped(cycles, weight, region.mesh)

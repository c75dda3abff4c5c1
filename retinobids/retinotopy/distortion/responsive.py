"""The voxels whose displacement is assessed: those that respond."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.series import VoxelUnits
from retinobids.retinotopy.assignment.region import responsive_units
from retinobids.retinotopy.distortion.voxels import REACH_MM
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.phase.combination import combine_blocks
from retinobids.retinotopy.phase.delay import measure_delays
from retinobids.retinotopy.phase.fourier import BlockResponse


def mapped_voxels(
    units: VoxelUnits, cortices: Mapping[Hemi, Cortex], maps: MapEstimate
) -> np.ndarray:
    """Return the voxels near cortex with a pRF estimate, since these have no phase."""
    mapped_mm = [
        cortices[hemi].midthickness.vertices[found.visual_field.valid]
        for hemi, found in maps.hemispheres.items()
    ]
    gap_mm, _ = KDTree(np.vstack(mapped_mm)).query(
        units.positions_mm, distance_upper_bound=REACH_MM
    )
    return np.isfinite(gap_mm)


def periodic_voxels(
    fitted: Sequence[BlockResponse], units: VoxelUnits, *, delay_s: float, least_snr: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return which voxels respond, and for each coordinate their phase times their SNR."""
    combined = combine_blocks(
        fitted, [None] * len(fitted), measure_delays(fitted, delay_s), delay_s
    )
    responses = {}
    # The strongest of a coordinate's stimuli comes last, and is kept.
    for code, response in sorted(combined.items(), key=lambda item: np.square(item[1].snr).sum()):
        snr = np.where(response.snr > least_snr, response.snr, 0)
        name = "angle" if code.is_angle else "eccentricity"
        responses[name] = snr * np.exp(1j * np.angle(response.values))
    power = np.sum([response.snr**2 for response in combined.values()], axis=0)
    # One voxel in a hundred passes the threshold by chance, but not among responding neighbours.
    clustered = responsive_units(units.positions_mm, power, 2 * len(combined))
    return clustered & np.any(list(responses.values()), axis=0), responses

"""Vasseur et al.'s (2010) assessment of a participant's distortion correction."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.spatial import KDTree

from retinobids.core.areas import Border
from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.series import VoxelUnits
from retinobids.pipeline.options import Options
from retinobids.pipeline.plan import Plan
from retinobids.pipeline.prepared import PreparedRuns
from retinobids.pipeline.progress import stage
from retinobids.pipeline.result import ParticipantResult
from retinobids.pipeline.settings import Settings
from retinobids.pipeline.threads import thread_map
from retinobids.retinotopy.areas.delineation import delineate
from retinobids.retinotopy.assignment.region import responsive_units
from retinobids.retinotopy.distortion.borders import border_shifts
from retinobids.retinotopy.distortion.result import Assessment
from retinobids.retinotopy.distortion.summary import summarise
from retinobids.retinotopy.distortion.voxels import REACH_MM, voxel_moves
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.phase.combination import combine_blocks
from retinobids.retinotopy.phase.delay import measure_delays
from retinobids.retinotopy.phase.fourier import fit_blocks
from retinobids.retinotopy.stimulus import sweeps_of


def assess_distortion(
    result: ParticipantResult,
    prepared: PreparedRuns,
    settings: Settings,
    options: Options,
    fit: Callable[[PreparedRuns], MapEstimate],
) -> Assessment | None:
    """Return what correction changed, or None if we made none; `fit` is how the maps were made."""
    correction, units = prepared.correction, prepared.units
    plan, cortices, maps, areas = result.plan, result.cortices, result.maps, result.areas
    if correction is None or maps is None or not isinstance(units, VoxelUnits):
        return None
    ratio = settings.distortion.cross_bank_ratio
    with stage("Assessing the distortion correction"):
        if maps.method == "phase":
            chosen, responses = _periodic_voxels(plan, prepared, units, settings, options)
        else:
            chosen, responses = _mapped_voxels(units, cortices, maps), {}
        moves = voxel_moves(
            np.stack([correction.uncorrected_mm, units.positions_mm])[:, chosen],
            {name: values[chosen] for name, values in responses.items()},
            cortices,
            {hemi: found.delineation.labels for hemi, found in areas.items()},
            cross_bank_ratio=ratio,
        )
        before = _uncorrected_borders(
            lambda: fit(correction.uncorrected()), result, settings, options
        )
    shifts = [
        shift
        for hemi, borders in before.items()
        for shift in border_shifts(hemi, _automatic_borders(result, hemi), borders)
    ]
    return Assessment(
        fields=correction.fields,
        moves=moves,
        uncorrected_borders=before,
        summary=summarise(moves, shifts, cross_bank_ratio=ratio),
        cross_bank_ratio=ratio,
    )


def _periodic_voxels(
    plan: Plan, prepared: PreparedRuns, units: VoxelUnits, settings: Settings, options: Options
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return which voxels respond, and for each coordinate their phase times their SNR."""
    delay_s = settings.phase.delay_s(run.stimulus for run in plan.runs)
    blocks = [sweeps_of(run.stimulus) for run in plan.runs]
    fits = thread_map(
        lambda index: fit_blocks(prepared.series(index), blocks[index], delay_s=delay_s),
        range(len(blocks)),
        options.nprocs,
    )
    fitted = [response for run in fits for response in run]
    combined = combine_blocks(
        fitted, [None] * len(fitted), measure_delays(fitted, delay_s), delay_s
    )
    responses = {}
    # The strongest of a coordinate's stimuli comes last, and is kept.
    for code, response in sorted(combined.items(), key=lambda item: np.square(item[1].snr).sum()):
        snr = np.where(response.snr > settings.distortion.least_snr, response.snr, 0)
        name = "angle" if code.is_angle else "eccentricity"
        responses[name] = snr * np.exp(1j * np.angle(response.values))
    power = np.sum([response.snr**2 for response in combined.values()], axis=0)
    # One voxel in a hundred passes the threshold by chance, but not among responding neighbours.
    clustered = responsive_units(units.positions_mm, power, 2 * len(combined))
    return clustered & np.any(list(responses.values()), axis=0), responses


def _mapped_voxels(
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


def _automatic_borders(result: ParticipantResult, hemi: Hemi) -> tuple[Border, ...]:
    """Return the borders before any edit, so that only the correction tells the two sets apart."""
    return (result.areas[hemi].replaced or result.areas[hemi].delineation).borders


def _uncorrected_borders(
    uncorrected_maps: Callable[[], MapEstimate],
    result: ParticipantResult,
    settings: Settings,
    options: Options,
) -> dict[Hemi, tuple[Border, ...]]:
    """Return the borders that ``--ignore fieldmaps`` would give, on the same flat maps."""
    hemis = [hemi for hemi in result.areas if _automatic_borders(result, hemi)]
    if not hemis or not settings.distortion.compare_borders:
        return {}
    try:
        maps = uncorrected_maps()
    except InputError:  # Uncorrected runs may miss the cortex; their borders are then not found.
        return dict.fromkeys(hemis, ())

    def borders(hemi: Hemi) -> tuple[Border, ...]:
        return delineate(
            result.cortices[hemi],
            result.areas[hemi].patch,
            maps.hemispheres[hemi].visual_field,
            settings.areas,
            eccentricity_range_deg=maps.eccentricity_range_deg,
            prior=result.prediction[hemi].labels if hemi in result.prediction else None,
        ).borders

    return dict(zip(hemis, thread_map(borders, hemis, options.nprocs), strict=True))

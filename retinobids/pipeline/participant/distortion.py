"""Vasseur et al.'s (2010) assessment of a participant's distortion correction."""

from collections.abc import Callable

import numpy as np

from retinobids.core.areas import Border
from retinobids.core.cortex import Hemi
from retinobids.core.errors import InputError
from retinobids.core.progress import stage
from retinobids.core.series import VoxelUnits
from retinobids.execution.threads import thread_map
from retinobids.pipeline.options import Options
from retinobids.pipeline.participant.runs.prepared import PreparedRuns
from retinobids.records.participant import ParticipantResult
from retinobids.records.plan import Plan
from retinobids.records.settings import Settings
from retinobids.retinotopy.areas.delineation import delineate
from retinobids.retinotopy.distortion.borders import border_shifts
from retinobids.retinotopy.distortion.responsive import mapped_voxels, periodic_voxels
from retinobids.retinotopy.distortion.result import Assessment
from retinobids.retinotopy.distortion.summary import summarise
from retinobids.retinotopy.distortion.voxels import voxel_moves
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.phase.fourier import fit_blocks
from retinobids.retinotopy.stimulus.blocks import sweeps_of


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
            chosen, responses = mapped_voxels(units, cortices, maps), {}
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
    return periodic_voxels(fitted, units, delay_s=delay_s, least_snr=settings.distortion.least_snr)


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

"""A participant's maps: fitted to the runs, or imported."""

from collections.abc import Mapping

import numpy as np

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.dataset import HEMISPHERE_WITHOUT_MAPS
from retinobids.core.progress import stage
from retinobids.core.visual_field import VisualFieldMap
from retinobids.io.inputs.maps.conventions import find_convention
from retinobids.io.inputs.maps.values import read_field_map
from retinobids.pipeline.participant.distortion import gather_distortion
from retinobids.pipeline.participant.map_checks import with_checks, with_spectra
from retinobids.pipeline.participant.phase import fit_phase_maps
from retinobids.pipeline.participant.prf import fit_prf_maps
from retinobids.pipeline.participant.runs.fmriprep import prepare_fmriprep_runs
from retinobids.pipeline.participant.runs.prepared import PreparedRuns
from retinobids.pipeline.participant.runs.raw import prepare_raw_runs
from retinobids.pipeline.participant.surfaces import load_t1w
from retinobids.records.imported import MapSettings
from retinobids.records.plan import Plan
from retinobids.records.settings import Settings
from retinobids.records.stages import MeasuredMaps
from retinobids.retinotopy.estimate import HemisphereMaps, MapEstimate


def make_maps(
    plan: Plan, cortices: Mapping[Hemi, Cortex], settings: Settings, nprocs: int
) -> MeasuredMaps:
    """Return the maps that the plan asks for, checked against the anatomy and the protocol."""
    if plan.source == "none":
        return MeasuredMaps()
    if plan.source == "maps":
        estimate = with_checks(import_maps(plan, cortices, settings.maps), plan, cortices)
        return MeasuredMaps(estimate=estimate, findings=estimate.findings, metrics=estimate.metrics)

    def fit(runs: PreparedRuns) -> MapEstimate:
        if plan.method == "prf":
            return fit_prf_maps(plan, runs, cortices, settings.prf, settings.phase, nprocs)
        return fit_phase_maps(plan, runs, cortices, settings.phase, nprocs)

    prepared = _prepare_runs(plan, cortices, settings, nprocs)
    estimate = fit(prepared)
    delay_s = settings.phase.delay_s(run.stimulus for run in plan.runs)
    with stage("Checking the periods"):
        estimate = with_spectra(estimate, plan, prepared, delay_s=delay_s, nprocs=nprocs)
    estimate = with_checks(estimate, plan, cortices)
    distortion = gather_distortion(
        plan, prepared, estimate, cortices, settings.distortion, fit, delay_s=delay_s, nprocs=nprocs
    )
    return MeasuredMaps(
        estimate=estimate,
        motion=prepared.motion,
        reference=prepared.reference,
        preprocessing=prepared.preprocessing,
        distortion=distortion,
        findings=(*prepared.findings, *estimate.findings),
        metrics={**prepared.metrics, **estimate.metrics},
    )


def _prepare_runs(
    plan: Plan, cortices: Mapping[Hemi, Cortex], settings: Settings, nprocs: int
) -> PreparedRuns:
    if plan.source == "fmriprep":
        return prepare_fmriprep_runs(plan, cortices, settings.alignment, nprocs)
    t1w = load_t1w(plan)
    assert t1w is not None
    return prepare_raw_runs(plan, t1w, cortices, settings.alignment, settings.distortion, nprocs)


def import_maps(plan: Plan, cortices: Mapping[Hemi, Cortex], settings: MapSettings) -> MapEstimate:
    """Return the imported maps of both hemispheres; one that has none is NaN throughout."""
    convention = find_convention(plan.angle_convention)
    maps, findings = {}, []
    for hemi in HEMIS:
        count = cortices[hemi].white.vertex_count
        if hemi in plan.map_files:
            maps[hemi], remarks = read_field_map(
                plan.map_files[hemi], hemi, count, convention, settings.threshold
            )
            findings += remarks
        else:
            maps[hemi] = VisualFieldMap(
                np.full(count, np.nan), np.full(count, np.nan), np.zeros(count)
            )
        if not maps[hemi].valid.any():
            message = f"--maps-dir holds no estimate for hemisphere {hemi}, so it gets no areas."
            findings.append(HEMISPHERE_WITHOUT_MAPS.found(message, hemi=hemi))
    if not any(field_map.valid.any() for field_map in maps.values()):
        raise InputError(
            plan.functional_files[0].parent,
            f"the maps of sub-{plan.label} have no vertex with an angle, and an eccentricity and "
            "weight above 0",
            "Check how they were exported, and any maps.threshold in --config.",
        )
    radius_deg = settings.stimulus_radius_deg
    return MapEstimate(
        method="imported",
        hemispheres={hemi: HemisphereMaps(visual_field=one) for hemi, one in maps.items()},
        eccentricity_range_deg=(0.0, radius_deg) if radius_deg else None,
        findings=tuple(findings),
    )

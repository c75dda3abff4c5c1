"""A participant's maps: fitted to the runs, or imported."""

from collections.abc import Mapping

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.progress import stage
from retinobids.pipeline.participant.distortion import gather_distortion
from retinobids.pipeline.participant.imported import checked_import
from retinobids.pipeline.participant.map_checks import with_checks, with_spectra
from retinobids.pipeline.participant.phase import fit_phase_maps
from retinobids.pipeline.participant.prf import fit_prf_maps
from retinobids.pipeline.participant.runs.fmriprep import prepare_fmriprep_runs
from retinobids.pipeline.participant.runs.prepared import PreparedRuns
from retinobids.pipeline.participant.runs.raw import prepare_raw_runs
from retinobids.pipeline.participant.surfaces import load_t1w
from retinobids.records.plan import Plan
from retinobids.records.settings import Settings
from retinobids.records.stages import MeasuredMaps
from retinobids.retinotopy.estimate import MapEstimate


def make_maps(
    plan: Plan, cortices: Mapping[Hemi, Cortex], settings: Settings, nprocs: int
) -> MeasuredMaps:
    """Return the maps that the plan asks for, checked against the anatomy and the protocol."""
    if plan.source == "none":
        return MeasuredMaps()
    if plan.source == "maps":
        estimate = checked_import(plan, cortices, settings.maps)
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

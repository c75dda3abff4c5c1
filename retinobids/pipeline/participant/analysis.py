"""The order of a participant's stages. Nothing is written here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.findings.finding import Finding
from retinobids.core.progress import stage
from retinobids.core.volume import Volume
from retinobids.io.derivatives.edits import Edit
from retinobids.pipeline.options import Options
from retinobids.pipeline.participant.areas import label_hemispheres, require_same_mesh
from retinobids.pipeline.participant.distortion import assess_distortion
from retinobids.pipeline.participant.map_checks import check_maps, with_spectra
from retinobids.pipeline.participant.maps import load_maps
from retinobids.pipeline.participant.phase import fit_phase_maps
from retinobids.pipeline.participant.prediction import predict, prediction_findings
from retinobids.pipeline.participant.prf import fit_prf_maps
from retinobids.pipeline.participant.runs.fmriprep import prepare_fmriprep_runs
from retinobids.pipeline.participant.runs.raw import prepare_raw_runs
from retinobids.pipeline.participant.surfaces import build_cortices, load_cortices, load_t1w
from retinobids.records.participant import ParticipantResult
from retinobids.records.plan import Plan
from retinobids.records.settings import Settings
from retinobids.retinotopy.estimate import HemisphereMaps, MapEstimate


def analyse_participant(
    plan: Plan, settings: Settings, options: Options, edits: Mapping[Hemi, Edit] | None = None
) -> ParticipantResult:
    """Return a participant's maps and areas; `edits` replace the automatic labels."""
    t1w, cortices, findings, metrics = _anatomy(plan, settings, options)
    require_same_mesh(edits or {}, cortices)
    result = ParticipantResult(plan=plan, t1w=t1w, cortices=cortices, maps=None, areas={})
    result = result.adding((*plan.findings, *findings), metrics)
    if options.template is not None:
        with stage("Predicting from anatomy"):
            prediction = predict(options.template, cortices)
        result = replace(result, prediction=prediction).adding(prediction_findings(prediction))
    if plan.source == "none":
        return result

    if plan.source == "maps":
        fields, findings = load_maps(plan, cortices, options)
        hemispheres = {hemi: HemisphereMaps(visual_field=one) for hemi, one in fields.items()}
        maps = MapEstimate(method="imported", hemispheres=hemispheres, eccentricity_range_deg=None)
        result = result.adding(findings)
    else:
        if plan.source == "raw":
            assert t1w is not None
            prepared = prepare_raw_runs(plan, t1w, cortices, settings, options)
        else:
            prepared = prepare_fmriprep_runs(plan, cortices, settings, options)
        fit = fit_prf_maps if plan.method == "prf" else fit_phase_maps
        maps = fit(plan, prepared, cortices, settings, options)
        with stage("Checking the periods"):
            delay_s = settings.phase.delay_s(run.stimulus for run in plan.runs)
            maps = with_spectra(maps, plan, prepared, delay_s=delay_s, nprocs=options.nprocs)
        result = replace(result, motion=prepared.motion, reference=prepared.reference)
        result = result.adding(prepared.findings, prepared.metrics)
    result = replace(result, maps=maps).adding(maps.findings, maps.metrics)
    result = result.adding(*check_maps(plan, cortices, maps))

    with stage("Flattening and labelling"):
        areas = label_hemispheres(result, maps, settings.areas, edits or {}, options.nprocs)
    findings = [each for one in areas.values() for each in one.delineation.findings]
    result = replace(result, areas=areas).adding(findings)
    if plan.source != "raw":
        return result
    distortion = assess_distortion(
        result,
        prepared,
        settings,
        options,
        lambda runs: fit(plan, runs, cortices, settings, options),
    )
    return replace(result, distortion=distortion).adding(
        (), distortion.metrics if distortion else {}
    )


def _anatomy(
    plan: Plan, settings: Settings, options: Options
) -> tuple[Volume | None, dict[Hemi, Cortex], list[Finding], Mapping[str, Any]]:
    with stage("Reading the anatomy"):
        t1w = load_t1w(plan)
        if plan.surfaces is not None or t1w is None:
            return t1w, *load_cortices(plan), {}
    cortices, findings, metrics = build_cortices(
        t1w, plan.tissue_maps, settings.segmentation, options.nprocs, source=plan.t1w
    )
    return t1w, cortices, list(findings), metrics

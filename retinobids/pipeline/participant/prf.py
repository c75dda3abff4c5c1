"""Maps from population receptive fields, for any stimulus."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.maps import NO_SPLIT_HALVES
from retinobids.core.progress import stage
from retinobids.core.series import RunSeries
from retinobids.execution.threads import thread_map
from retinobids.pipeline.participant.runs.prepared import PreparedRuns
from retinobids.records.plan import Plan, PlannedRun
from retinobids.retinotopy.assignment.maps import phase_maps
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.phase.settings import PhaseSettings
from retinobids.retinotopy.prf.checks import fit_findings, hrf_findings, run_findings
from retinobids.retinotopy.prf.fit import PrfFitter
from retinobids.retinotopy.prf.parts import first_half
from retinobids.retinotopy.prf.phasors import as_responses, evidence
from retinobids.retinotopy.prf.runs import CleanRun, clean_run
from retinobids.retinotopy.prf.settings import PrfSettings
from retinobids.retinotopy.prf.symmetry import mirror_symmetry, rotational_symmetry
from retinobids.retinotopy.prf.vertex_maps import with_fit_maps
from retinobids.retinotopy.stimulus.apertures import FieldGrid, stated_radii_deg
from retinobids.retinotopy.stimulus.blocks import Ring, RunStimulus, Wedge

LEAST_VOLUMES = 16


def fit_prf_maps(
    plan: Plan,
    prepared: PreparedRuns,
    cortices: Mapping[Hemi, Cortex],
    settings: PrfSettings,
    assignment: PhaseSettings,
    nprocs: int,
) -> MapEstimate:
    """Fit a Gaussian receptive field to each unit, and lay the fields on the cortex."""
    radii_deg = _stimulated_radii_deg(plan)
    grid = FieldGrid.foveated(radii_deg[1], settings.pixels)

    def clean(index: int) -> CleanRun:
        return _clean(plan.runs[index], prepared.series(index), grid, radii_deg, settings)

    findings = []
    with stage("Fitting receptive fields"):
        runs = thread_map(clean, range(len(plan.runs)), nprocs)
        given = settings.hrf
        fitter = PrfFitter(runs, grid, given, partial(thread_map, nprocs=nprocs))
        if settings.estimate_hrf:
            obstacle = fitter.estimate_hrf()
            findings += hrf_findings(fitter.hrf, obstacle)
        whole = fitter.fit(settings.least_z)
        findings += fit_findings(whole)
        findings += run_findings(fitter, whole, [run.name for run in plan.runs])
        parts = {
            name: fitter.fit(settings.least_z, volumes, units=evidence(whole) > 0)
            for name, volumes in _parts(fitter, plan.runs).items()
        }
    if "1" not in parts:
        message = (
            "Neither half of the data covers the visual field alone, so there are no split-half "
            "maps and no reliability."
        )
        findings.append(NO_SPLIT_HALVES.found(message))

    with stage("Assigning receptive fields to the cortex"):
        wedges = rotational_symmetry([run.stimulus for run in plan.runs])
        seed = plan.seed
        responses = as_responses(whole, parts, radius_deg=radii_deg[1], wedges=wedges, seed=seed)
        maps = phase_maps(responses, {}, prepared.units, cortices, assignment, seed=seed)
        maps = with_fit_maps(
            maps, whole, prepared.units, cortices, remove_scatter=settings.remove_scatter
        )
    return MapEstimate(
        method="prf",
        hemispheres=maps,
        eccentricity_range_deg=radii_deg,
        hrf=fitter.hrf,
        hrf_estimated=fitter.hrf is not given,
        findings=tuple(findings),
        metrics={
            **{f"hrf_{name}": round(value, 3) for name, value in asdict(fitter.hrf).items()},
            "hrf_estimated": fitter.hrf is not given,
            "prf_units_fitted": int(np.isfinite(whole.x_deg).sum()),
        },
    )


def _stimulated_radii_deg(plan: Plan) -> tuple[float, float]:
    kinds = {type(block) for run in plan.runs for block in run.stimulus}
    radii_deg = stated_radii_deg(run.stimulus for run in plan.runs)
    if radii_deg is None or kinds in ({Wedge}, {Ring}):
        raise InputError(
            f"sub-{plan.label}",
            f"the runs show only {kinds.pop().__name__.lower()}s, which cannot locate a receptive "
            "field in two dimensions",
            "Use --method phase, which maps the one coordinate that they encode.",
        )
    if left_open := mirror_symmetry([run.stimulus for run in plan.runs]):
        raise InputError(
            f"sub-{plan.label}",
            f"the stimuli are symmetric, so no fit can tell {left_open}",
            "Include runs that sweep along another axis, and check `file` and `time_axis`.",
        )
    return radii_deg


def _clean(
    run: PlannedRun,
    series: RunSeries,
    grid: FieldGrid,
    radii_deg: tuple[float, float],
    settings: PrfSettings,
) -> CleanRun:
    if len(series.times_s) - series.confounds.shape[1] < LEAST_VOLUMES:
        raise InputError(
            run.path,
            f"it has {len(series.times_s)} usable volumes and {series.confounds.shape[1]} "
            f"confounds, and a fit needs {LEAST_VOLUMES} more volumes than confounds",
            "Leave the run out, with `stimulus: none` in the protocol.",
        )
    cleaned = clean_run(
        series, run.stimulus, grid, wedge_radii_deg=radii_deg, drift_order=settings.drift_order
    )
    if np.abs(cleaned.response(Hrf()) @ cleaned.movie[:, ::3]).max() < 1e-2:
        raise InputError(
            run.path,
            "by the protocol, the stimulus does not change while this run is acquired",
            "Check `onset_s` and `frame_s`, which are in seconds.",
        )
    return cleaned


def _parts(fitter: PrfFitter, runs: Sequence[PlannedRun]) -> dict[str, np.ndarray]:
    """Return the volumes of each half, and of each session that can be mapped alone."""
    half = first_half(fitter.model, fitter.run_of_volume)
    parts = {} if half is None else {"1": half, "2": ~half}
    for session in dict.fromkeys(run.session for run in runs):
        inside = np.array([run.session == session for run in runs])
        own = [run.stimulus for run in runs if run.session == session]
        if session and not inside.all() and _maps_alone(own, [run.stimulus for run in runs]):
            parts[f"ses-{session}"] = inside[fitter.run_of_volume]
    return parts


def _maps_alone(stimuli: Sequence[RunStimulus], everything: Sequence[RunStimulus]) -> bool:
    kinds = {type(block) for stimulus in stimuli for block in stimulus}
    return (
        kinds not in ({Wedge}, {Ring})
        and mirror_symmetry(stimuli) is None
        and rotational_symmetry(stimuli) == rotational_symmetry(everything)
    )

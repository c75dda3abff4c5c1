"""Maps from population receptive fields, for any stimulus."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings import Finding
from retinobids.pipeline.options import Options
from retinobids.pipeline.plan import Plan, PlannedRun
from retinobids.pipeline.prepared import PreparedRuns
from retinobids.pipeline.progress import stage
from retinobids.pipeline.settings import Settings
from retinobids.pipeline.threads import thread_map
from retinobids.retinotopy.apertures import FieldGrid, stated_radii_deg
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.phase.maps import phase_maps
from retinobids.retinotopy.prf.fit import PrfFitter
from retinobids.retinotopy.prf.parts import first_half
from retinobids.retinotopy.prf.phasors import as_responses, evidence, symmetry
from retinobids.retinotopy.prf.runs import CleanRun, clean_run
from retinobids.retinotopy.prf.settings import PrfSettings
from retinobids.retinotopy.prf.vertex_maps import with_fit_maps
from retinobids.retinotopy.stimulus import Ring, Wedge

PLAUSIBLE_PEAK_S = (2.5, 8.0)
LEAST_VOLUMES = 16


def fit_prf_maps(
    plan: Plan,
    prepared: PreparedRuns,
    cortices: Mapping[Hemi, Cortex],
    settings: Settings,
    options: Options,
) -> MapEstimate:
    """Fit a Gaussian receptive field to each unit, and lay the fields on the cortex."""
    radii_deg = _stimulated_radii_deg(plan)
    grid = FieldGrid.foveated(radii_deg[1], settings.prf.pixels)

    def clean(index: int) -> CleanRun:
        return _clean(plan.runs[index], prepared, index, grid, radii_deg, settings.prf)

    with stage("Fitting receptive fields"):
        runs = thread_map(clean, range(len(plan.runs)), options.nprocs)
        given = settings.prf.hrf
        fitter = PrfFitter(runs, grid, given, partial(thread_map, nprocs=options.nprocs))
        findings = _settle_hrf(fitter) if settings.prf.estimate_hrf else []
        whole = fitter.fit(settings.prf.least_z)
        parts = {
            name: fitter.fit(settings.prf.least_z, volumes, units=evidence(whole) > 0)
            for name, volumes in _parts(fitter, plan.runs).items()
        }
    if "1" not in parts:
        message = (
            "Neither half of the data covers the visual field alone, so there are no split-half "
            "maps and no reliability. A second run of the same stimulus would give them."
        )
        findings.append(Finding("no-split-halves", message, "note"))

    with stage("Assigning receptive fields to the cortex"):
        wedges = symmetry(run.stimulus for run in plan.runs)
        seed = options.random_seed
        responses = as_responses(whole, parts, radius_deg=radii_deg[1], wedges=wedges, seed=seed)
        maps = phase_maps(responses, {}, prepared.units, cortices, settings.phase, seed=seed)
        maps = with_fit_maps(
            maps, whole, prepared.units, cortices, remove_scatter=settings.prf.remove_scatter
        )
    return MapEstimate(
        method="prf",
        hemispheres=maps,
        eccentricity_range_deg=radii_deg,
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
    return radii_deg


def _clean(
    run: PlannedRun,
    prepared: PreparedRuns,
    index: int,
    grid: FieldGrid,
    radii_deg: tuple[float, float],
    settings: PrfSettings,
) -> CleanRun:
    series = prepared.series(index)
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


def _settle_hrf(fitter: PrfFitter) -> list[Finding]:
    obstacle = fitter.estimate_hrf()
    peak_s = fitter.hrf.peak_s
    if obstacle:
        message = (
            f"The haemodynamic response was taken to peak at {peak_s:.1f} s and not estimated, "
            f"because {obstacle}. An error in it shifts the fields along the stimulus's path; "
            "`prf: {hrf_peak_s: ...}` in --config sets it."
        )
        return [Finding("hrf-assumed", message, "note")]
    if not PLAUSIBLE_PEAK_S[0] <= peak_s <= PLAUSIBLE_PEAK_S[1]:
        message = (
            f"The haemodynamic response seems to peak at {peak_s:.1f} s, where 4 to 6 s is usual. "
            f"The stimulus may have started {'later' if peak_s > 5 else 'earlier'} than the "
            "protocol says: check `onset_s`, `frame_s` and `period_s`. Sizes suffer first."
        )
        return [Finding("hrf-implausible", message)]
    return []


def _parts(fitter: PrfFitter, runs: Sequence[PlannedRun]) -> dict[str, np.ndarray]:
    """Return the volumes of each half, and of each session that can be mapped alone."""
    half = first_half(fitter.model, fitter.run_of_volume)
    parts = {} if half is None else {"1": half, "2": ~half}
    for session in dict.fromkeys(run.session for run in runs):
        inside = np.array([run.session == session for run in runs])
        kinds = {type(block) for run in runs if run.session == session for block in run.stimulus}
        if session and not inside.all() and kinds not in ({Wedge}, {Ring}):
            parts[f"ses-{session}"] = inside[fitter.run_of_volume]
    return parts

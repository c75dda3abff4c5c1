"""What the finished maps say about the data and their description."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.findings.maps import NO_SIGNAL, ONE_COORDINATE
from retinobids.execution.threads import thread_map
from retinobids.io.inputs.bundled import read_cortex_model
from retinobids.pipeline.participant.runs.prepared import PreparedRuns
from retinobids.records.plan import Plan
from retinobids.retinotopy.checks.orientation import measure_orientation, orientation_findings
from retinobids.retinotopy.checks.period import measured_periods_s, period_finding, run_spectrum
from retinobids.retinotopy.estimate import MapEstimate, RunSpectrum
from retinobids.retinotopy.prf.symmetry import rotational_symmetry
from retinobids.retinotopy.stimulus.blocks import Apertures, Ring, Wedge, sweeps_of

# A fifth of one V1 as a small stimulus drives it.
MIN_RESPONSIVE_MM2 = 200.0
SWEEP_KEYS = {
    "mirror": "the wedges' direction and start_angle_deg in the protocol, as seen in the scanner",
    "offset": "start_angle_deg (the wedge's centre; 0 right, 90 up), wedges and onset_s",
    "eccentricity": "the rings' direction and onset_s in the protocol",
}
APERTURE_KEYS = dict.fromkeys(
    SWEEP_KEYS,
    "the orientation of the apertures in the protocol's file, which must be (frames, rows, "
    "columns) with the first row at the top, as the participant saw them",
)
IMPORTED_KEYS = {
    "mirror": "--angle-convention (`mrvista` has y down, and `mrvista-up` up). If the fit had a "
    "mirrored stimulus, undo that with `maps: {flip: vertical}` or `horizontal` in --config",
    "offset": "--angle-convention, or give `angle_zero` under `maps:` in --config",
    "eccentricity": "which file holds eccentricity, and the stimulus given to the fit",
}


def with_checks(estimate: MapEstimate, plan: Plan, cortices: Mapping[Hemi, Cortex]) -> MapEstimate:
    """Add what the maps' extent and orientation say, and those figures for the quality file."""
    fields = {hemi: maps.visual_field for hemi, maps in estimate.hemispheres.items()}
    area_mm2 = {
        hemi: round(float(cortices[hemi].midthickness.vertex_areas[field.weight > 0].sum()))
        for hemi, field in fields.items()
    }
    metrics: dict[str, Any] = {**estimate.metrics, "responsive_area_mm2": area_mm2}
    findings = list(estimate.findings)
    blocks = [block for run in plan.runs for block in run.stimulus]
    kinds = {type(block) for block in blocks}
    if sum(area_mm2.values()) < MIN_RESPONSIVE_MM2:
        message = "No retinotopic signal was found, so there are no maps to speak of and no areas."
        remedy = None if blocks else "Check that the imported maps and their weights hold values."
        findings.append(NO_SIGNAL.found(message, remedy=remedy))
        return replace(estimate, findings=tuple(findings), metrics=metrics)

    if kinds in ({Wedge}, {Ring}):
        made, lacking = ("polar angle", "ring") if Wedge in kinds else ("eccentricity", "wedge")
        message = (
            f"Only {made} was mapped, and there are no areas: they are told apart by how angle "
            f"and eccentricity run together."
        )
        findings.append(
            ONE_COORDINATE.found(message, remedy=f"Add {lacking} runs to the protocol.")
        )
    wedges = rotational_symmetry([run.stimulus for run in plan.runs])
    found = measure_orientation(cortices, fields, read_cortex_model(), wedges=wedges)
    keys = APERTURE_KEYS if Apertures in kinds else SWEEP_KEYS if blocks else IMPORTED_KEYS
    metrics["orientation"] = {k: v for k, v in asdict(found).items() if np.isfinite(v)}
    findings += orientation_findings(found, keys)
    return replace(estimate, findings=tuple(findings), metrics=metrics)


def with_spectra(
    estimate: MapEstimate, plan: Plan, prepared: PreparedRuns, *, delay_s: float, nprocs: int
) -> MapEstimate:
    """Add the spectra, and one warning for each stated period that the data contradict."""
    sweeps = [sweeps_of(run.stimulus) for run in plan.runs]
    periodic = [index for index, blocks in enumerate(sweeps) if blocks]

    def examine(index: int) -> tuple[RunSpectrum, list[float | None]]:
        series, blocks = prepared.series(index), sweeps[index]
        spectrum = run_spectrum(plan.runs[index].name, series, blocks)
        return spectrum, measured_periods_s(series, blocks, delay_s=delay_s)

    examined = thread_map(examine, periodic, nprocs)
    wrong: dict[float, dict[str, float]] = {}
    for index, (spectrum, periods_s) in zip(periodic, examined, strict=True):
        for block, measured_s in zip(sweeps[index], periods_s, strict=True):
            if measured_s is not None:
                wrong.setdefault(block.period_s, {})[spectrum.name] = measured_s
    findings = [period_finding(stated_s, by_run) for stated_s, by_run in wrong.items()]
    spectra = tuple(spectrum for spectrum, _ in examined)
    return replace(estimate, spectra=spectra, findings=(*findings, *estimate.findings))

"""A participant's report: which blocks it has, in the order of the pipeline."""

from dataclasses import asdict

import numpy as np

from retinobids import __version__
from retinobids.io.names import ParticipantPaths
from retinobids.io.writers import write_bytes, write_text
from retinobids.pipeline.participant_methods import participant_methods
from retinobids.pipeline.plan import Plan
from retinobids.pipeline.report_verdict import participant_verdict
from retinobids.pipeline.report_views import CONFIDENCE_NAMES, confidence_key, flat_maps
from retinobids.pipeline.result import ParticipantResult
from retinobids.pipeline.settings import Settings
from retinobids.report import measurement_figures
from retinobids.report.distortion_figures import shift_plates, summary_plates
from retinobids.report.distortion_tables import detail_tables, figure_table
from retinobids.report.map_plates import MAIN_MAPS, PREDICTED_MAPS, QUALITY_MAPS, FlatMaps
from retinobids.report.measurement_tables import area_table, reliability_tables
from retinobids.report.page import Block, Cell, Section, Table, counted, number, render_page
from retinobids.report.protocol_figure import ShownRun, describe_block, protocol_plate
from retinobids.report.run_figures import motion_plate, spectrum_plate
from retinobids.report.slices import outline_plate
from retinobids.report.surface_figure import surface_plate
from retinobids.report.value_table import value_table
from retinobids.report.viewer import viewer_widget
from retinobids.retinotopy.measurements.result import SPLIT_HALF, Measurements

REGISTRATION_CAPTION = (
    "The white surface on the mean functional image, with the coil's shading removed. The line "
    "should follow the edge between the darker white matter and the brighter cortex. If it is "
    "shifted everywhere, registration has failed; if only in places, the image is distorted. Black "
    "parts lie outside the slices."
)
SOURCES = {"raw": "raw", "fmriprep": "fMRIPrep"}
METHODS = {"phase": "phase analysis", "prf": "pRF fit", "imported": "imported maps"}


def write_participant_report(
    paths: ParticipantPaths,
    result: ParticipantResult,
    measurements: Measurements,
    settings: Settings,
) -> None:
    """Write the page, and its main flat maps as one picture in ``figures``."""
    maps = flat_maps(result, settings)
    write_text(paths.report, participant_page(result, measurements, settings, maps))
    if maps.scales:
        write_bytes(paths.figure("desc-flatmaps.png"), maps.picture())


def participant_page(
    result: ParticipantResult,
    measurements: Measurements,
    settings: Settings,
    maps: FlatMaps | None = None,
) -> str:
    """Return the report as HTML; `maps` lets the caller use the drawn panels again."""
    maps = maps or flat_maps(result, settings)
    findings = (*result.findings, *measurements.findings)
    spectra = result.maps.spectra if result.maps else ()
    confidence = CONFIDENCE_NAMES[confidence_key(result)]
    motion = [motion_plate(result.motion, settings.alignment.spike_mm)] if result.motion else []
    viewer = [viewer_widget(maps.views, maps.scales, confidence)] if maps.scales else []
    methods: list[Block] = [
        participant_methods(result, measurements, settings),
        *value_table("Quality figures", "As in the quality file.", result.metrics),
        *value_table("Settings", "Any of these can be changed with --config.", asdict(settings)),
    ]
    sections = [
        Section("Protocol", _protocol(result)),
        Section("Motion", motion),
        Section("Registration", _registration(result)),
        Section("Distortion", _distortion(result, maps)),
        Section("Response", [spectrum_plate(spectra)] if spectra else []),
        Section("Maps", maps.plates(*MAIN_MAPS[:2], *QUALITY_MAPS)),
        Section("Areas", maps.plates(*MAIN_MAPS[2:])),
        Section("Prediction", maps.plates(*PREDICTED_MAPS)),
        Section("Explore", viewer),
        Section("Measurements", _measurements(measurements)),
        Section("Reliability", _reliability(result, measurements, maps)),
        Section("Methods", methods),
    ]
    verdict = participant_verdict(result, measurements, findings)
    return render_page(f"sub-{result.plan.label}", _subtitle(result), verdict, findings, sections)


def _subtitle(result: ParticipantResult) -> str:
    plan = result.plan
    runs = counted(len(plan.runs), f"{SOURCES.get(plan.source)} run") if plan.runs else ""
    method = METHODS[result.maps.method] if result.maps else "anatomy only"
    return " · ".join(filter(None, [plan.dataset_name, runs, method, f"retinobids {__version__}"]))


def _protocol(result: ParticipantResult) -> list[Block]:
    plan = result.plan
    if not plan.runs:
        return []
    motion_mm = {run.name: run.framewise_displacement_mm.mean() for run in result.motion}
    rows = [
        [
            number(position),
            Cell(run.name),
            Cell(" with ".join(map(describe_block, run.stimulus))),
            Cell(str(run.metadata.get("TaskDescription", ""))[:500]),
            number(run.shape[-1]),
            number(run.repetition_time_s, 3),
            number(motion_mm.get(run.name), 2),
        ]
        for position, run in enumerate(plan.runs, start=1)
    ]
    headers = ["#", "Run", "Stimulus", "Task description", "Volumes", "TR\ns", "Mean motion\nmm"]
    caption = "Angles count anticlockwise from the right horizontal meridian: 90° is straight up."
    return [_stimuli(plan), Table("Runs", caption, headers, rows).without_empty_columns()]


def _stimuli(plan: Plan) -> Block:
    return protocol_plate(
        [
            ShownRun(run.name, run.stimulus, run.shape[-1] * run.repetition_time_s)
            for run in plan.runs
        ]
    )


def _registration(result: ParticipantResult) -> list[Block]:
    blocks: list[Block] = []
    if result.plan.surfaces is None and result.t1w is not None:
        blocks.append(surface_plate(result.t1w, result.cortices))
    if result.reference is not None:
        title = "Functional image against anatomy"
        blocks.append(
            outline_plate(result.reference, result.cortices, title, REGISTRATION_CAPTION, even=True)
        )
    return blocks


def _distortion(result: ParticipantResult, maps: FlatMaps) -> list[Block]:
    if result.distortion is None:
        return []
    summary = result.distortion.summary
    return [
        figure_table({f"sub-{result.plan.label}": summary}),
        *shift_plates(result.distortion, maps.views),
        *summary_plates(summary),
        *detail_tables(summary),
    ]


def _measurements(measurements: Measurements) -> list[Block]:
    if not any(row.vertices for row in measurements.areas):
        return []
    blocks: list[Block] = [area_table([vars(row) for row in measurements.areas])]
    if measurements.bins:
        blocks.append(measurement_figures.magnification_plate(measurements))
    if any(np.isfinite(row.prf_size_deg) for row in measurements.bins):
        blocks.append(measurement_figures.size_plate(measurements))
    if measurements.coverage:
        blocks.append(measurement_figures.coverage_plate(measurements.coverage))
    return blocks


def _reliability(
    result: ParticipantResult, measurements: Measurements, maps: FlatMaps
) -> list[Block]:
    halves = {
        hemi: {f"half {k}": half.borders for k, half in enumerate(areas.halves, start=1)}
        for hemi, areas in result.areas.items()
        if areas.halves and any(half.borders for half in areas.halves)
    }
    sessions = {
        hemi: {f"ses-{name}": found.borders for name, found in sorted(areas.sessions.items())}
        for hemi, areas in result.areas.items()
        if any(found.borders for found in areas.sessions.values())
    }
    blocks: list[Block] = [
        maps.border_plate(f"Borders from each {part}", repeats)
        for part, repeats in (("half of the data", halves), ("session", sessions))
        if repeats
    ]
    comparisons = dict.fromkeys(row.comparison for row in measurements.reliability)
    for comparison in comparisons:
        rows = [vars(row) for row in measurements.reliability if row.comparison == comparison]
        folded = comparison != SPLIT_HALF and len(comparisons) > 2
        blocks += reliability_tables(comparison, rows, folded=folded)
    return blocks

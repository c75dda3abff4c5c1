"""A participant's report: the results first, and then the evidence behind them."""

from dataclasses import asdict

from retinobids import __version__
from retinobids.records.participant import ParticipantResult
from retinobids.records.plan import name_sessions
from retinobids.records.settings import Settings
from retinobids.report.figures.map_plates import MAIN_MAPS, QUALITY_MAPS, FlatMaps
from retinobids.report.figures.registration import registration_plate
from retinobids.report.figures.runs import motion_plate
from retinobids.report.figures.value_table import value_table
from retinobids.report.figures.viewer import viewer_widget
from retinobids.report.page import PageBlock, Section, counted, render_page
from retinobids.report.participant.areas import (
    measurement_blocks,
    prediction_blocks,
    reliability_blocks,
    support_blocks,
)
from retinobids.report.participant.editor import editor_blocks
from retinobids.report.participant.methods import participant_methods
from retinobids.report.participant.scans import (
    distortion_blocks,
    protocol_blocks,
    registration_blocks,
    response_blocks,
)
from retinobids.report.participant.verdict import participant_verdict
from retinobids.report.participant.views import CONFIDENCE_NAMES, confidence_key, flat_maps
from retinobids.retinotopy.measurements.result import Measurements

SOURCES = {"raw": "raw", "fmriprep": "fMRIPrep"}
METHODS = {"phase": "phase analysis", "prf": "pRF fit", "imported": "imported maps"}


def participant_page(
    result: ParticipantResult,
    measurements: Measurements,
    settings: Settings,
    maps: FlatMaps | None = None,
) -> str:
    """Return the report as HTML; `maps` lets the caller use the drawn panels again."""
    maps = maps or flat_maps(result)
    findings = (*result.findings, *measurements.findings)
    confidence = CONFIDENCE_NAMES[confidence_key(result)]
    motion = [motion_plate(result.motion, settings.alignment.spike_mm)] if result.motion else []
    series = result.maps.series if result.maps else None
    viewer = [viewer_widget(maps.views, maps.scales, confidence, series)] if maps.scales else []
    folds = [registration_plate(maps.views, result.registrations)] if result.registrations else []
    methods: list[PageBlock] = [
        participant_methods(result, measurements, settings),
        *value_table("Quality figures", "As in the quality file.", result.metrics),
        *value_table("Settings", "Any of these can be changed with --config.", asdict(settings)),
    ]
    sections = [
        Section("Maps", maps.plates(*MAIN_MAPS[:3])),
        Section(
            "Regions of interest", [*maps.plates("areas"), *support_blocks(result, measurements)]
        ),
        Section("Correct", editor_blocks(result, maps)),
        Section("Prediction", prediction_blocks(result, measurements, maps)),
        Section("Explore", viewer),
        Section("Measurements", measurement_blocks(measurements)),
        Section("Reliability", reliability_blocks(result, measurements, maps)),
        Section("Response", [*maps.plates(*QUALITY_MAPS), *response_blocks(result)]),
        Section("Protocol", protocol_blocks(result)),
        Section("Motion", motion),
        Section("Registration", [*registration_blocks(result), *folds]),
        Section("Distortion", distortion_blocks(result, maps)),
        Section("Methods", methods),
    ]
    verdict = participant_verdict(result, measurements, findings)
    return render_page(f"sub-{result.plan.label}", _subtitle(result), verdict, findings, sections)


def _subtitle(result: ParticipantResult) -> str:
    plan = result.plan
    runs = counted(len(plan.runs), f"{SOURCES.get(plan.source)} run") if plan.runs else ""
    method = METHODS[result.maps.method] if result.maps else "anatomy only"
    parts = [plan.dataset_name, name_sessions(plan.sessions), runs, method]
    return " · ".join(filter(None, [*parts, f"retinobids {__version__}"]))

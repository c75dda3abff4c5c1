"""A participant's report: the results first, and then the evidence behind them."""

from collections.abc import Callable, Iterable, Sequence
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
from retinobids.report.participant.receptive_fields import receptive_field_blocks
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
# matplotlib's style is global, so only these can be made while the figures are drawn.
_WITHOUT_FIGURES = ["Correct", "Explore"]


def participant_page(
    result: ParticipantResult,
    measurements: Measurements,
    settings: Settings,
    maps: FlatMaps | None = None,
    mapper: Callable[..., Iterable] = map,
) -> str:
    """Return the report as HTML.

    `maps` lets the caller use the drawn panels again. `mapper` is like `map`, and may use threads.
    """
    maps = maps or flat_maps(result)
    findings = (*result.findings, *measurements.findings)
    confidence = CONFIDENCE_NAMES[confidence_key(result)]
    series, spike_mm = result.maps.series if result.maps else None, settings.alignment.spike_mm
    folds = result.registrations
    blocks: dict[str, Callable[[], Sequence[PageBlock]]] = {
        "Maps": lambda: maps.plates(*MAIN_MAPS[:3]),
        "Regions of interest": lambda: [
            *maps.plates("areas"),
            *support_blocks(result, measurements),
        ],
        "Correct": lambda: editor_blocks(result, maps),
        "Prediction": lambda: prediction_blocks(result, measurements, maps),
        "Explore": lambda: (
            [viewer_widget(maps.views, maps.scales, confidence, series)] if maps.scales else []
        ),
        "Measurements": lambda: measurement_blocks(measurements),
        "Receptive fields": lambda: receptive_field_blocks(result, measurements),
        "Reliability": lambda: reliability_blocks(result, measurements, maps),
        "Response": lambda: [*maps.plates(*QUALITY_MAPS), *response_blocks(result)],
        "Protocol": lambda: protocol_blocks(result),
        "Motion": lambda: [motion_plate(result.motion, spike_mm)] if result.motion else [],
        "Registration": lambda: [
            *registration_blocks(result),
            *([registration_plate(maps.views, folds)] if folds else []),
        ],
        "Distortion": lambda: distortion_blocks(result, maps),
        "Methods": lambda: [
            participant_methods(result, measurements, settings),
            *value_table("Quality figures", "As in the quality file.", result.metrics),
            *value_table(
                "Settings", "Any of these can be changed with --config.", asdict(settings)
            ),
        ],
    }
    batches = [[title for title in blocks if title not in _WITHOUT_FIGURES], _WITHOUT_FIGURES]
    drawn, packed = mapper(lambda titles: {title: blocks[title]() for title in titles}, batches)
    sections = [Section(title, (drawn | packed)[title]) for title in blocks]
    verdict = participant_verdict(result, measurements, findings)
    return render_page(f"sub-{result.plan.label}", _subtitle(result), verdict, findings, sections)


def _subtitle(result: ParticipantResult) -> str:
    plan = result.plan
    runs = counted(len(plan.runs), f"{SOURCES.get(plan.source)} run") if plan.runs else ""
    method = METHODS[result.maps.method] if result.maps else "anatomy only"
    parts = [plan.dataset_name, name_sessions(plan.sessions), runs, method]
    return " · ".join(filter(None, [*parts, f"retinobids {__version__}"]))

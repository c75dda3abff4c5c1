"""Everything that the participant level writes."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.core.findings.finding import Finding, describe_findings
from retinobids.core.progress import stage
from retinobids.execution.threads import thread_map
from retinobids.io.derivatives.distortion import write_distortion
from retinobids.io.derivatives.exports import export_areas, export_maps
from retinobids.io.derivatives.measurements import write_measurements
from retinobids.io.derivatives.names import FORMAT_VERSION, ParticipantPaths
from retinobids.io.derivatives.writer import DerivativeWriter
from retinobids.io.formats.writers import write_bytes, write_json, write_text
from retinobids.pipeline.participant.measurements import measure_participant
from retinobids.pipeline.participant.provenance import source_uri
from retinobids.records.participant import ParticipantResult
from retinobids.records.settings import Settings
from retinobids.report.participant.page import participant_page
from retinobids.report.participant.views import flat_maps
from retinobids.retinotopy.measurements.result import Measurements
from retinobids.volume.ribbon import find_ribbon, grid_around


def write_outputs(
    paths: ParticipantPaths,
    result: ParticipantResult,
    settings: Settings,
    bids_dir: Path,
    nprocs: int,
) -> tuple[Finding, ...]:
    """Write the derivatives, tables and report, and return every finding that they hold."""
    plan = result.plan
    sources = [run.path for run in plan.runs]
    sources += [path for files in plan.map_files.values() for path in files.values()]
    mesh = paths.midthickness("L").relative_to(paths.root).as_posix()
    writer = DerivativeWriter(
        paths,
        tuple(source_uri(path, bids_dir) for path in sources),
        source_uri(plan.t1w, bids_dir) if plan.t1w else f"bids::{mesh}",
    )
    with stage("Measuring the areas"):
        measurements = measure_participant(result, settings.measurements)
    findings = (*result.findings, *measurements.findings)
    # The slowest first, since they run side by side.
    tasks: list[Callable[[], None]] = [
        partial(write_participant_report, paths, result, measurements, settings),
        partial(_write_volumes, writer, result),
        *(partial(_write_hemisphere, writer, result, hemi) for hemi in result.cortices),
        partial(write_measurements, paths, measurements, plan.sessions),
        partial(write_json, paths.quality, _quality(result, findings)),
    ]
    if result.distortion is not None:
        tasks.append(partial(write_distortion, paths, result.distortion))
    with stage("Writing the results and the report"):
        thread_map(lambda task: task(), tasks, nprocs)
    return findings


def _write_hemisphere(writer: DerivativeWriter, result: ParticipantResult, hemi: Hemi) -> None:
    cortex = result.cortices[hemi]
    writer.surfaces(cortex)
    if result.maps is not None:
        maps, areas = result.maps.hemispheres[hemi], result.areas[hemi]
        writer.maps(hemi, maps)
        writer.flat(cortex, areas.patch)
        writer.areas(hemi, areas.delineation, areas.automatic_labels)
        export_maps(writer.paths, hemi, maps.visual_field)
        export_areas(writer.paths, hemi, areas.delineation.labels, cortex.midthickness)
    if predicted := result.prediction.get(hemi):
        writer.prediction(hemi, _coordinates(predicted), predicted.labels)


def _write_volumes(writer: DerivativeWriter, result: ParticipantResult) -> None:
    def write(fields: Mapping[Hemi, Any], labels: dict[Hemi, np.ndarray], predicted: bool) -> None:
        maps = {hemi: _coordinates(field) for hemi, field in fields.items()}
        wanted = {
            hemi: np.isfinite(list(maps[hemi].values())).any(axis=0) | (labels[hemi] > 0)
            for hemi in maps
        }
        grid = result.grid or grid_around(result.cortices)
        ribbon = find_ribbon(grid, {hemi: result.cortices[hemi] for hemi in maps}, wanted)
        volumes = {
            name: ribbon.paint({hemi: maps[hemi][name] for hemi in maps}, np.float32("nan"))
            for name in ("polarangle", "eccentricity")
        }
        writer.volumes(volumes, ribbon.paint(labels, np.uint8(0)), predicted=predicted)

    if result.maps is not None:
        fields = {hemi: maps.visual_field for hemi, maps in result.maps.hemispheres.items()}
        write(fields, {hemi: one.delineation.labels for hemi, one in result.areas.items()}, False)
    if result.prediction:
        write(result.prediction, {h: one.labels for h, one in result.prediction.items()}, True)


def _coordinates(field: Any) -> dict[str, np.ndarray]:
    """Name the two maps of a measured field or of a prediction."""
    return {"polarangle": field.angle_deg, "eccentricity": field.eccentricity_deg}


def _quality(result: ParticipantResult, findings: tuple[Finding, ...]) -> dict[str, Any]:
    return {
        "FormatVersion": FORMAT_VERSION,
        **describe_findings(findings),
        "source": result.plan.source,
        "sessions": result.plan.sessions,
        "method": result.maps and result.maps.method,
        "eccentricity_range_deg": result.maps and result.maps.eccentricity_range_deg,
        "edited": [hemi for hemi, areas in result.areas.items() if areas.delineation.edited],
        **result.metrics,
    }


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

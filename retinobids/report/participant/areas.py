"""The sections about the areas: their measurements and reliability."""

import numpy as np

from retinobids.records.participant import ParticipantResult
from retinobids.report.figures import measurements as measurement_figures
from retinobids.report.figures.map_plates import FlatMaps
from retinobids.report.figures.measurement_tables import area_table, reliability_tables
from retinobids.report.page import PageBlock
from retinobids.retinotopy.measurements.result import SPLIT_HALF, Measurements


def measurement_blocks(measurements: Measurements) -> list[PageBlock]:
    if not any(row.vertices for row in measurements.areas):
        return []
    blocks: list[PageBlock] = [area_table([vars(row) for row in measurements.areas])]
    if measurements.bins:
        blocks.append(measurement_figures.magnification_plate(measurements))
    if any(np.isfinite(row.prf_size_deg) for row in measurements.bins):
        blocks.append(measurement_figures.size_plate(measurements))
    if measurements.coverage:
        blocks.append(measurement_figures.coverage_plate(measurements.coverage))
    return blocks


def reliability_blocks(
    result: ParticipantResult, measurements: Measurements, maps: FlatMaps
) -> list[PageBlock]:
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
    blocks: list[PageBlock] = [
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

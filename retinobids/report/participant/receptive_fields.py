"""The blocks about receptive fields, whether they were fitted here or imported."""

import numpy as np

from retinobids.records.participant import ParticipantResult
from retinobids.report.figures import receptive_fields as figures
from retinobids.report.page import PageBlock
from retinobids.retinotopy.measurements.result import Measurements


def receptive_field_blocks(
    result: ParticipantResult, measurements: Measurements
) -> list[PageBlock]:
    blocks: list[PageBlock] = []
    rows = measurements.prf_areas
    if measurements.prf_coverage:
        blocks += [figures.coverage_plate(measurements), figures.coverage_table(rows)]
    if any(np.isfinite(row.r2cv_gaussian) for row in rows):
        blocks.append(figures.fit_table(rows))
    if result.maps and result.maps.hrf:
        blocks.append(figures.hrf_plate(result.maps.hrf, estimated=result.maps.hrf_estimated))
    return blocks

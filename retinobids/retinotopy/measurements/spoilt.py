"""Sizes that say nothing of the cortex, since a part of the visual field is lost."""

from dataclasses import replace
from math import nan

from retinobids.retinotopy.checks.field_loss import FieldLoss
from retinobids.retinotopy.measurements.result import AreaRow, BinRow, Measurements, Row
from retinobids.retinotopy.measurements.samples import FIELD_SPAN_DEG


def without_spoilt(measured: Measurements, loss: FieldLoss) -> Measurements:
    """Return the tables with NaN for each size that should include lost cortex."""

    def is_spoilt(row: Row, inner_deg: float = 0, outer_deg: float = float("inf")) -> bool:
        span_deg = FIELD_SPAN_DEG.get(row.name, FIELD_SPAN_DEG["V1"])
        return loss.touches(row.hemi, span_deg, (inner_deg, outer_deg))

    def area(row: AreaRow) -> AreaRow:
        if not is_spoilt(row):
            return row
        # A part of the band that is fitted rests on the curve through all the bins.
        if row.band_fitted_fraction or is_spoilt(row, row.band_inner_deg, row.band_outer_deg):
            row = replace(row, band_area_mm2=nan, band_fitted_fraction=nan)
        return replace(
            row,
            surface_area_mm2=nan,
            white_area_mm2=nan,
            pial_area_mm2=nan,
            magnification_scale_mm=nan,
            magnification_e2_deg=nan,
            magnification_3deg_mm_per_deg=nan,
        )

    def ring(row: BinRow) -> BinRow:
        if is_spoilt(row, row.inner_deg, row.outer_deg):
            row = replace(row, surface_area_mm2=nan, magnification_mm_per_deg=nan)
        return replace(row, fitted_mm_per_deg=nan) if is_spoilt(row) else row

    return replace(
        measured,
        areas=tuple(map(area, measured.areas)),
        bins=tuple(map(ring, measured.bins)),
        extended=tuple(
            replace(row, surface_area_mm2=nan) if is_spoilt(row) else row
            for row in measured.extended
        ),
    )

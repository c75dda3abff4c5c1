"""One area's measurements ring by ring of the visual field, and the curves through them."""

from dataclasses import replace

import numpy as np

from retinobids.core.visual_field import elevation_deg
from retinobids.retinotopy.measurements import coverage, magnification
from retinobids.retinotopy.measurements.result import AreaRow, BinRow, CoverageRow, Measurements
from retinobids.retinotopy.measurements.samples import FIELD_SPAN_DEG, Samples
from retinobids.retinotopy.measurements.statistics import finite_median

REFERENCE_ECCENTRICITY_DEG = 3.0


def measure_rings(
    row: AreaRow,
    samples: Samples,
    edges_deg: np.ndarray,
    *,
    band_mapped: bool,
    measured: np.ndarray,
    prf_size_deg: np.ndarray | None,
) -> Measurements:
    """Return `row` completed from the area's `samples`, with its bins and its cells.

    `measured` masks the vertices whose place was measured, not filled in by a model.
    """
    if not edges_deg.size or not samples.vertex.size:
        return Measurements((row,))
    if row.name not in FIELD_SPAN_DEG:
        return Measurements((_without_span(row, samples, edges_deg, band_mapped, prf_size_deg),))
    low, high = FIELD_SPAN_DEG[row.name]
    area_mm2 = coverage.cell_areas_mm2(samples, edges_deg).sum(axis=1)
    # Coverage is of what was measured: a scotoma must show in it, whatever the model fills in.
    cells_mm2 = coverage.cell_areas_mm2(samples.where(measured), edges_deg)
    fit = magnification.fit_magnification(edges_deg, area_mm2, high - low)
    linear = magnification.linear_magnification(edges_deg, area_mm2, high - low)
    centres_deg = np.sqrt(edges_deg[:-1] * edges_deg[1:])
    size_deg = None if prf_size_deg is None else prf_size_deg[samples.vertex]
    bin_of = np.digitize(samples.eccentricity_deg, edges_deg) - 1
    bins = tuple(
        BinRow(
            hemi=row.hemi,
            name=row.name,
            edited=row.edited,
            inner_deg=edges_deg[k],
            outer_deg=edges_deg[k + 1],
            eccentricity_deg=centres_deg[k],
            surface_area_mm2=area_mm2[k],
            magnification_mm_per_deg=linear[k],
            fitted_mm_per_deg=fit(centres_deg[k]) if fit else np.nan,
            prf_size_deg=finite_median(size_deg, bin_of == k),
        )
        for k in np.flatnonzero(area_mm2)
    )
    angles_deg = elevation_deg(coverage.SECTOR_CENTRES_DEG, row.hemi)
    cells = tuple(
        CoverageRow(
            hemi=row.hemi,
            name=row.name,
            edited=row.edited,
            angle_deg=angles_deg[sector],
            inner_deg=edges_deg[k],
            outer_deg=edges_deg[k + 1],
            surface_area_mm2=cells_mm2[k, sector],
        )
        for k, sector in np.argwhere(cells_mm2)
    )
    row = replace(row, field_coverage=coverage.covered_share(cells_mm2, (low, high)))
    if band_mapped:
        row = _with_band(row, samples, edges_deg, fit)
    return Measurements((_with_curves(row, bins, fit),), bins, cells)


def _without_span(
    row: AreaRow,
    samples: Samples,
    edges_deg: np.ndarray,
    band_mapped: bool,
    prf_size_deg: np.ndarray | None,
) -> AreaRow:
    """Measure a user's area, of which nobody says what part of the field it should represent."""
    if band_mapped:
        row = _with_band(row, samples, edges_deg, None)
    if prf_size_deg is None:
        return row
    bin_of = np.digitize(samples.eccentricity_deg, edges_deg) - 1
    centres_deg = np.sqrt(edges_deg[:-1] * edges_deg[1:])
    size_deg = prf_size_deg[samples.vertex]
    sizes = [(centre, finite_median(size_deg, bin_of == k)) for k, centre in enumerate(centres_deg)]
    return _with_size_line(row, sizes)


def _with_curves(
    row: AreaRow, bins: tuple[BinRow, ...], fit: magnification.MagnificationFit | None
) -> AreaRow:
    if fit and fit.bounded:
        row = replace(row, magnification_scale_mm=fit.scale_mm, magnification_e2_deg=fit.e2_deg)
    if fit and bins[0].inner_deg <= REFERENCE_ECCENTRICITY_DEG <= bins[-1].outer_deg:
        row = replace(row, magnification_3deg_mm_per_deg=fit(REFERENCE_ECCENTRICITY_DEG))
    return _with_size_line(row, [(each.eccentricity_deg, each.prf_size_deg) for each in bins])


def _with_size_line(row: AreaRow, sizes_deg: list[tuple[float, float]]) -> AreaRow:
    """Fit a line through the bins' (eccentricity, pRF size)."""
    sized = [(eccentricity, size) for eccentricity, size in sizes_deg if size > 0]
    if len(sized) >= magnification.MIN_BINS:
        eccentricity_deg, size_deg = np.transpose(sized)
        slope, intercept = np.polyfit(eccentricity_deg, size_deg, 1)
        row = replace(row, prf_size_slope=slope, prf_size_intercept_deg=intercept)
    return row


def _with_band(
    row: AreaRow,
    samples: Samples,
    edges_deg: np.ndarray,
    fit: magnification.MagnificationFit | None,
) -> AreaRow:
    """Sum the band's cortex where eccentricity can be trusted, and follow the curve beyond."""
    band_deg = row.band_inner_deg, row.band_outer_deg
    inner, outer = np.clip(edges_deg[[0, -1]], *band_deg)
    eccentricity = samples.eccentricity_deg
    measured_mm2 = samples.area_mm2[(eccentricity >= inner) & (eccentricity < outer)].sum()
    if (inner, outer) == band_deg:
        return replace(row, band_area_mm2=measured_mm2, band_fitted_fraction=0.0)
    if fit is None:
        return row
    low, high = FIELD_SPAN_DEG[row.name]
    fitted_mm2 = fit.area_mm2(band_deg[0], inner, high - low)
    fitted_mm2 += fit.area_mm2(outer, band_deg[1], high - low)
    total_mm2 = measured_mm2 + fitted_mm2
    return replace(row, band_area_mm2=total_mm2, band_fitted_fraction=fitted_mm2 / total_mm2)

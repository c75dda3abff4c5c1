"""Sizes and goodness of fit on the cortex, once positions are there."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.series import Units
from retinobids.retinotopy.assignment.footprint import footprint
from retinobids.retinotopy.assignment.region import Region, region_around
from retinobids.retinotopy.estimate import HemisphereMaps
from retinobids.retinotopy.prf.phasors import evidence
from retinobids.retinotopy.prf.statistics import UnitFields

# Scatter is never blamed for more than this share of a unit's squared size: a field fitted to a
# voxel that covers two distant places follows one of them.
MOST_SCATTER = 0.7


def with_fit_maps(
    maps: Mapping[Hemi, HemisphereMaps],
    fields: UnitFields,
    units: Units,
    cortices: Mapping[Hemi, Cortex],
    *,
    remove_scatter: bool,
) -> dict[Hemi, HemisphereMaps]:
    """Return `maps` with ``size``, ``r2`` and ``fstat``, and with F as their weight.

    Each is a local mean over the units that cover a vertex, weighted by their evidence. A voxel
    sums cortex with different centres, which widens its field; `remove_scatter` takes the variance
    of those centres, as mapped, from the squared size.
    """
    mapped_mm = [cortices[h].midthickness.vertices[maps[h].visual_field.valid] for h in maps]
    region = region_around(np.vstack(mapped_mm), cortices)
    means = np.empty((0, 4))
    if region.mesh.vertex_count:
        each = sparse.eye_array(region.mesh.vertex_count, format="csr", dtype=np.float32)
        covers, _ = footprint(units, region, each, len(fields.size_deg))
        scatter = _scatter_deg2(maps, region, covers) if remove_scatter else 0
        scatter_deg = np.sqrt(np.minimum(scatter, MOST_SCATTER * fields.size_deg**2))
        columns = [fields.size_deg, scatter_deg, fields.variance_explained, fields.f_statistic]
        weighted = np.nan_to_num([*columns, np.ones(len(scatter_deg))]) * evidence(fields)
        totals = region.near.total(covers.T @ weighted.T)
        means = totals[:, :-1] / np.where(totals[:, -1:] > 0, totals[:, -1:], np.nan)

    result = {}
    for hemi, one in maps.items():
        size, scatter_deg, r2, fstat = table = np.full((4, len(one.visual_field.weight)), np.nan)
        table[:, region.indices[hemi]] = means[region.rows(hemi)].T
        extras = {"size": np.sqrt(size**2 - scatter_deg**2), "r2": r2, "fstat": fstat}
        known = np.where((fstat > 0) & one.visual_field.valid, 1, np.nan)
        visual_field = replace(
            one.visual_field,
            angle_deg=one.visual_field.angle_deg * known,
            eccentricity_deg=one.visual_field.eccentricity_deg * known,
            weight=np.nan_to_num(fstat * known),
        )
        extras = {
            name: known * values for name, values in (extras | {"snr": one.extras["snr"]}).items()
        }
        result[hemi] = replace(one, visual_field=visual_field, extras=extras)
    return result


def _scatter_deg2(
    maps: Mapping[Hemi, HemisphereMaps], region: Region, covers: sparse.csr_array
) -> np.ndarray:
    """Return the variance, along one axis, of the centres in the cortex that each unit covers."""
    fields = {hemi: one.visual_field for hemi, one in maps.items()}
    centres = region.gather(
        {
            hemi: field.eccentricity_deg * np.exp(1j * np.radians(field.angle_deg))
            for hemi, field in fields.items()
        }
    )
    total = np.maximum(covers @ np.isfinite(centres), 1e-12)
    centres = np.nan_to_num(centres)
    spread = covers @ np.abs(centres) ** 2 / total - np.abs(covers @ centres / total) ** 2
    return spread.clip(0) / 2

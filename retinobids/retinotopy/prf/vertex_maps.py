"""Sizes, strengths and goodness of fit on the cortex, once the centres are there."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.series import Units
from retinobids.core.visual_field import VisualFieldMap
from retinobids.retinotopy.assignment.footprint import footprint
from retinobids.retinotopy.assignment.maps import spread_out
from retinobids.retinotopy.estimate import HemisphereMaps
from retinobids.retinotopy.prf.centres import Centres
from retinobids.retinotopy.prf.statistics import PARAMETERS, UnitFields

# Scatter is never blamed for more than this share of a unit's squared size: a field fitted to a
# voxel that covers two distant places follows one of them.
MOST_SCATTER = 0.7


def vertex_maps(
    centres: Centres,
    whole: UnitFields,
    parts: Mapping[str, UnitFields],
    unit_maps: Mapping[str, np.ndarray],
    units: Units,
    cortices: Mapping[Hemi, Cortex],
    *,
    remove_scatter: bool,
    compressive: bool,
) -> dict[Hemi, HemisphereMaps]:
    """Return the centres with the fit's F as their weight, its other maps, and `unit_maps`.

    Each is a local mean over the units that cover a vertex, weighted by their evidence. A voxel
    sums cortex with different centres, which widens its field; `remove_scatter` takes the variance
    of those centres, as mapped, from the squared size.
    """
    region = centres.region
    each = sparse.eye_array(region.mesh.vertex_count, format="csr", dtype=np.float32)
    covers, _ = footprint(units, region, each, len(whole.size_deg))

    def local_mean(values: np.ndarray, fit: UnitFields = whole) -> np.ndarray:
        weights = fit.evidence * np.isfinite(values)
        sums = covers.T @ np.column_stack([np.nan_to_num(values) * weights, weights])
        total, weight = region.near.total(sums).T
        return total / np.where(weight > 0, weight, np.nan)

    fstat = local_mean(whole.f_statistic)
    field = _weighted(centres.whole, fstat)
    scatter_deg2 = _scatter_deg2(field, covers) if remove_scatter else 0
    scatter_deg = np.sqrt(np.minimum(scatter_deg2, MOST_SCATTER * whole.size_deg**2))
    extras = {
        "size": np.sqrt(local_mean(whole.size_deg) ** 2 - local_mean(scatter_deg) ** 2),
        "r2": local_mean(whole.variance_explained),
        "fstat": fstat,
        "snr": np.sqrt(PARAMETERS * fstat),
        "amplitude": local_mean(whole.amplitude_percent),
        **{name: local_mean(values) for name, values in unit_maps.items()},
    }
    if compressive:
        extras["exponent"] = np.exp(local_mean(np.log(whole.exponent)))
        extras["rawsize"] = extras["size"] * np.sqrt(extras["exponent"])
    extras = {name: np.where(field.valid, values, np.nan) for name, values in extras.items()}
    of_parts = {
        name: _weighted(centres.parts[name], local_mean(fit.f_statistic, fit))
        for name, fit in parts.items()
    }
    return {
        hemi: spread_out(field, extras, of_parts, region, cortex)
        for hemi, cortex in cortices.items()
    }


def _weighted(centres: VisualFieldMap, fstat: np.ndarray) -> VisualFieldMap:
    """Return the centres that have a fit nearby, with its F as their weight."""
    known = centres.valid & (fstat > 0)
    maps = {name: np.where(known, values, np.nan) for name, values in vars(centres).items()}
    return VisualFieldMap(**maps | {"weight": np.where(known, fstat, 0)})


def _scatter_deg2(field: VisualFieldMap, covers: sparse.csr_array) -> np.ndarray:
    """Return the variance, along one axis, of the centres in the cortex that each unit covers."""
    centres = field.eccentricity_deg * np.exp(1j * np.radians(field.angle_deg))
    total = np.maximum(covers @ np.isfinite(centres), 1e-12)
    centres = np.nan_to_num(centres)
    spread = covers @ np.abs(centres) ** 2 / total - np.abs(covers @ centres / total) ** 2
    return spread.clip(0) / 2

"""From one hemisphere's maps to its named areas and their borders."""

from dataclasses import replace

import numpy as np

from retinobids.core.areas import AREA_LABELS, Delineation, FlatPatch
from retinobids.core.cortex import Cortex
from retinobids.core.findings.finding import Finding
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, elevation_deg
from retinobids.retinotopy.areas.bands import BAND_OF_LABEL
from retinobids.retinotopy.areas.borders import trace_borders
from retinobids.retinotopy.areas.evidence import Evidence, gather_evidence
from retinobids.retinotopy.areas.field_sign import label_by_field_sign
from retinobids.retinotopy.areas.model import ModelAreas, fit_model
from retinobids.retinotopy.areas.ratio import visual_field_ratio
from retinobids.retinotopy.areas.recognition import recognise
from retinobids.retinotopy.areas.review import review_labels, review_model
from retinobids.retinotopy.areas.settings import AreaSettings


def delineate(
    cortex: Cortex,
    patch: FlatPatch,
    field_map: VisualFieldMap,
    settings: AreaSettings,
    *,
    eccentricity_range_deg: tuple[float, float] | None = None,
    prior: np.ndarray | None = None,
) -> Delineation:
    """Name the visual areas that `field_map` supports, and trace their borders.

    Parameters
    ----------
    eccentricity_range_deg
        What the stimulus covered, if known. Estimates far beyond it are not used.
    prior
        (n,) labels predicted from anatomy. They tip the model's choice where the signal is
        ambiguous, and never add a label where there is none.

    Returns
    -------
    Delineation
        Its findings name each area that is left out, and why. Maps that are mirrored, or hold
        nothing like V1, give no areas.
    """
    field_map = _within_range(field_map, eccentricity_range_deg)
    evidence = gather_evidence(patch, field_map, cortex.hemi)
    ratio = _field_ratio(cortex, patch, field_map, settings)
    bands = recognise(evidence, _prior_bands(evidence, patch, prior))
    if isinstance(bands, Finding):
        result = Delineation(np.zeros(len(ratio), np.uint8), (), ratio, (bands,))
    elif settings.method == "model":
        model = fit_model(evidence, bands, settings.stiffness)
        result = _from_model(cortex, patch, field_map, model, ratio)
        spared_deg = eccentricity_range_deg[0] if eccentricity_range_deg else 0.0
        findings = review_model(evidence, model, spared_deg)
        result = replace(result, findings=findings + result.findings)
    else:
        maps = field_map.take(patch.indices)
        labels = label_by_field_sign(
            _folded(cortex, patch),
            ratio[patch.indices],
            elevation_deg(maps.angle_deg, cortex.hemi),
            maps.eccentricity_deg,
            evidence.grid.at_vertices(evidence.trust),
        )
        labels = _spread(cortex, patch, labels.astype(np.uint8), 0)
        result = _from_labels(cortex, patch, field_map, labels, ratio)
    return _naming_hemisphere(result, cortex)


def delineation_from_labels(
    cortex: Cortex,
    patch: FlatPatch,
    field_map: VisualFieldMap,
    labels: np.ndarray,
    settings: AreaSettings,
) -> Delineation:
    """Trace the borders of (n,) `labels` that the user has corrected, and keep those as given."""
    if labels.shape != field_map.angle_deg.shape:
        raise ValueError(f"{labels.shape} labels do not fit {field_map.angle_deg.shape} maps")
    if not np.isin(labels, [0, *AREA_LABELS.values()]).all():
        raise ValueError("labels must be 0 or values of AREA_LABELS")
    ratio = _field_ratio(cortex, patch, field_map, settings)
    result = _from_labels(cortex, patch, field_map, labels.astype(np.uint8), ratio)
    return _naming_hemisphere(replace(result, edited=True), cortex)


def _from_labels(
    cortex: Cortex,
    patch: FlatPatch,
    field_map: VisualFieldMap,
    labels: np.ndarray,
    ratio: np.ndarray,
) -> Delineation:
    borders = trace_borders(
        patch.mesh,
        cortex.midthickness.vertices[patch.indices],
        labels[patch.indices],
        field_map.eccentricity_deg[patch.indices],
    )
    return Delineation(labels, borders, ratio, review_labels(patch, labels, borders))


def _from_model(
    cortex: Cortex,
    patch: FlatPatch,
    field_map: VisualFieldMap,
    model: ModelAreas,
    ratio: np.ndarray,
) -> Delineation:
    probability = _spread(cortex, patch, model.probability.astype(np.float32), 0)
    probability[:, 0] = np.maximum(1 - probability[:, 1:].sum(axis=1), 0)
    labels = _spread(cortex, patch, model.labels, 0)
    borders = trace_borders(
        patch.mesh,
        cortex.midthickness.vertices[patch.indices],
        model.labels,
        model.eccentricity_deg,
        depth=model.depth,
        sd_mm=model.border_sd_mm,
    )
    shown = np.where((model.labels > 0) & ~model.folded, 1, np.nan)
    regularised = VisualFieldMap(
        _spread(cortex, patch, elevation_deg(shown * model.elevation_deg, cortex.hemi), np.nan),
        _spread(cortex, patch, shown * model.eccentricity_deg, np.nan),
        _spread(cortex, patch, np.nan_to_num(shown * (1 - model.probability[:, 0])), 0),
    )
    inferred = (labels > 0) & ~(_spread(cortex, patch, model.measured, False) & field_map.valid)
    findings = review_labels(patch, labels, borders)
    return Delineation(labels, borders, ratio, findings, probability, regularised, inferred)


def _within_range(
    field_map: VisualFieldMap, eccentricity_range_deg: tuple[float, float] | None
) -> VisualFieldMap:
    """Drop estimates beyond twice the stimulus radius, which are fits gone astray."""
    if eccentricity_range_deg is None:
        return field_map
    astray = field_map.eccentricity_deg > 2 * eccentricity_range_deg[1]
    return replace(field_map, weight=np.where(astray, 0, field_map.weight))


def _prior_bands(
    evidence: Evidence, patch: FlatPatch, prior: np.ndarray | None
) -> np.ndarray | None:
    if prior is None:
        return None
    bands = BAND_OF_LABEL[prior[patch.indices]]
    return np.argmax([evidence.grid.image((bands == k) * 1.0) for k in range(5)], axis=0)


def _field_ratio(
    cortex: Cortex, patch: FlatPatch, field_map: VisualFieldMap, settings: AreaSettings
) -> np.ndarray:
    maps = field_map.take(patch.indices)
    ratio = visual_field_ratio(_folded(cortex, patch), maps, settings.ratio_smoothing_mm)
    return _spread(cortex, patch, ratio, np.nan)


def _folded(cortex: Cortex, patch: FlatPatch) -> Mesh:
    return Mesh(cortex.midthickness.vertices[patch.indices], patch.mesh.faces)


def _spread(cortex: Cortex, patch: FlatPatch, values: np.ndarray, elsewhere: float) -> np.ndarray:
    """Return the patch's `values` at all the hemisphere's vertices."""
    whole = np.full((cortex.white.vertex_count, *values.shape[1:]), elsewhere, values.dtype)
    whole[patch.indices] = values
    return whole


def _naming_hemisphere(result: Delineation, cortex: Cortex) -> Delineation:
    side = "Left" if cortex.hemi == "L" else "Right"
    named = (
        replace(f, message=f"{side} hemisphere: {f.message}", hemi=cortex.hemi)
        for f in result.findings
    )
    return replace(result, findings=tuple(named))

"""A participant's result, turned into what the flat maps and the viewer show."""

from dataclasses import replace

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.records.participant import ParticipantResult
from retinobids.report.drawing.flat_maps import HemisphereView
from retinobids.report.drawing.shading import weight_opacity
from retinobids.report.figures.map_plates import QUALITY_MAPS, FlatMaps

CONFIDENCE_NAMES = {"r2": "R²", "snr": "SNR", "weight": "Weight"}


def flat_maps(result: ParticipantResult) -> FlatMaps:
    """Return the measured and predicted maps of each hemisphere."""
    range_deg = result.maps.eccentricity_range_deg if result.maps else None
    views = [_view(result, hemi) for hemi in sorted(result.cortices)]
    return FlatMaps(views, range_deg[1] if range_deg else None)


def confidence_key(result: ParticipantResult) -> str:
    """Return which of `CONFIDENCE_NAMES` the viewer's threshold applies to."""
    hemispheres = result.maps.hemispheres.values() if result.maps else ()
    known = {key for maps in hemispheres for key in maps.extras}
    return next((key for key in CONFIDENCE_NAMES if key in known), "weight")


def _view(result: ParticipantResult, hemi: Hemi) -> HemisphereView:
    cortex, areas, predicted = (
        result.cortices[hemi],
        result.areas.get(hemi),
        result.prediction.get(hemi),
    )
    measured = result.maps.hemispheres.get(hemi) if result.maps else None
    maps, confidence = {}, None
    if measured:
        field = measured.visual_field
        maps = {"angle": field.angle_deg, "eccentricity": field.eccentricity_deg}
        maps |= {key: measured.extras[key] for key in QUALITY_MAPS if key in measured.extras}
        confidence = measured.extras.get(confidence_key(result), field.weight)
        # Maps that came without weights have nothing to set a threshold on.
        if len(np.unique(confidence[confidence > 0])) < 2:
            confidence = None
    if areas:
        maps["ratio"] = areas.delineation.field_ratio
        if areas.delineation.visual_labels.any():
            maps["areas"] = areas.delineation.labels
    if predicted:
        maps["predicted angle"] = predicted.angle_deg
        maps["predicted eccentricity"] = predicted.eccentricity_deg
        maps["predicted areas"] = predicted.labels
    # An empty map of angle stays, to show that nothing was found.
    maps = {key: each for key, each in maps.items() if key == "angle" or np.isfinite(each).any()}
    view = HemisphereView(
        cortex=cortex,
        patch=result.patch(hemi),
        maps=maps,
        predicted_labels=predicted.all_labels if predicted else None,
        confidence=confidence,
    )
    if areas is None:
        return replace(view, labels=predicted.labels if predicted and not measured else None)
    if measured and result.maps and result.maps.method == "imported":
        weight, labels = measured.visual_field.weight, areas.delineation.labels
        view = replace(view, opacity=weight_opacity(weight, labels, view.patch.indices))
    return replace(
        view,
        labels=areas.delineation.labels,
        extended_labels=areas.delineation.all_labels,
        own_areas=areas.delineation.own_areas,
        borders=areas.delineation.borders,
        inferred=areas.delineation.inferred,
        edited=areas.delineation.edited,
    )

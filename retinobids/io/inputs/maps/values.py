"""Reading maps that were fitted elsewhere into our convention."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.core.errors import InputError, UsageError
from retinobids.core.findings.dataset import (
    ECCENTRICITY_UNITS,
    MAPS_WITHOUT_CONFIDENCE,
    UNSIGNED_ANGLES,
)
from retinobids.core.findings.finding import Finding
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.io.inputs.maps.arrays import MapReader, common_grid
from retinobids.io.inputs.maps.conventions import (
    CONVENTIONS,
    FROM_THE_TOP,
    Convention,
    find_convention,
)
from retinobids.records.imported import MapSettings
from retinobids.records.plan import Plan
from retinobids.retinotopy.estimate import HemisphereMaps
from retinobids.retinotopy.imported import well_fitted

_FULL_TURN_RAD = 2 * np.pi + 0.01
_FIELD_RADIUS_DEG = 110.0  # Nobody sees farther from fixation.
_CONFIDENCES = ("weight", "snr", "r2")
# Visual cortex is about a quarter of a hemisphere, so maps that cover more hold fits to noise.
_THRESHOLDED_SHARE = 0.5
_BEST_R2 = 0.99  # Keeps the weight of a perfect fit finite.
# The median in NYU's measured maps is a third of the stimulus's radius. These medians would need
# a radius of under 3 degrees or of over 36, while one of 50 pixels gives about 17. In one person's
# measured maps, a radius of 1 gives 0.6.
_USUAL_MEDIAN_DEG = (0.9, 12.0)
_UNITS_REMEDY = (
    "If that is in pixels or another unit, convert it to degrees of visual angle with "
    "`maps: {degrees_per_unit: ...}` in --config."
)


def read_maps(
    plan: Plan, vertex_counts: Mapping[Hemi, int], settings: MapSettings
) -> tuple[dict[Hemi, HemisphereMaps], list[Finding]]:
    """Return the plan's imported maps on their own vertices or voxels, in our convention."""
    reader = MapReader(plan.map_files, plan.map_layout, vertex_counts)
    convention = find_convention(plan.angle_convention).as_stated(settings)
    # A volume holds the left hemisphere too, so half of its signed angles are positive.
    positive_share = 0.95 if plan.map_layout.space == "T1w" else 0.5
    maps: dict[Hemi, HemisphereMaps] = {}
    findings: list[Finding] = []
    for hemi, files in plan.map_files.items():
        if plan.map_layout.space == "T1w":
            findings += common_grid(files).findings
        values = reader.read(hemi)
        maps[hemi], remarks = _converted(values, files, hemi, convention, settings, positive_share)
        findings += remarks
    if not any(each.visual_field.valid.any() for each in maps.values()):
        raise InputError(
            plan.functional_files[0].parent,
            f"the maps of sub-{plan.label} have no vertex with an angle, and an eccentricity and "
            "weight above 0",
            "Check how they were exported, and any maps.threshold in --config.",
        )
    return maps, list(dict.fromkeys(findings))


def _converted(
    values: Mapping[str, np.ndarray],
    files: Mapping[str, Path],
    hemi: Hemi,
    convention: Convention,
    settings: MapSettings,
    positive_share: float,
) -> tuple[HemisphereMaps, list[Finding]]:
    """Return maps from the `values` of `files`, which are both keyed by quantity.

    There is no estimate where a value is NaN, or eccentricity or weight is not positive: that is
    how programs mark what they did not fit. Nor is there one below the settings' threshold.
    Angles that may be unsigned are taken so if more than `positive_share` are positive.
    """
    scale = settings.degrees_per_unit or 1.0
    stored = next((name for name in ("angle", "angle_adj") if name in values), None)
    if stored:
        angle, radius = values[stored], values["eccentricity"]
        radius = np.where(radius != 0, radius + convention.eccentricity_deficit_deg, 0)
    else:
        x, y = values["x"], -values["y"] if convention.y_is_down else values["y"]
        angle, radius = np.degrees(np.arctan2(y, x)), np.hypot(x, y)
    eccentricity, extras = scale * radius, _extras(values, scale)
    weight = _weight({**values, **extras}, files, settings.threshold)
    fitted = np.isfinite(angle) & (eccentricity > 0) & (weight > 0)
    findings = []
    if fitted.any():
        median_deg = float(np.median(eccentricity[well_fitted(np.where(fitted, weight, 0))]))
        findings += _check_extent(files.get("eccentricity") or files["x"], median_deg, settings)
    if not {*_CONFIDENCES} & {*values, *extras} and fitted.mean() > _THRESHOLDED_SHARE:
        message = "The imported maps are not thresholded, and no R², SNR or weight was found."
        findings.append(MAPS_WITHOUT_CONFIDENCE.found(message))
    fitted &= eccentricity <= _FIELD_RADIUS_DEG
    if stored and fitted.any():
        convention = convention if stored == "angle" else FROM_THE_TOP
        _check_unit(files[stored], angle[fitted], convention)
        may_be_unsigned = convention.may_be_unsigned and stored == "angle"
        is_unsigned = hemi == "R" and settings.signed_angles is False
        if hemi == "R" and may_be_unsigned and settings.signed_angles is None:
            is_unsigned = np.mean((angle[fitted] >= 0) & (angle[fitted] <= 180)) > positive_share
            message = (
                f"The angles in {files[stored].name} are mostly positive, so they are read as "
                "counting from the upper vertical meridian into the left hemifield."
            )
            findings += [UNSIGNED_ANGLES.found(message, hemi=hemi)] if is_unsigned else []
        angle = convention.angle_deg(angle)
        angle = 180 - angle if is_unsigned else angle
    angle = 180 - angle if settings.flip in ("horizontal", "both") else angle
    angle = -angle if settings.flip in ("vertical", "both") else angle
    known = np.where(fitted, 1, np.nan)
    field = VisualFieldMap(
        known * wrap_deg(angle), known * eccentricity, np.where(fitted, weight, 0)
    )
    extras = {name: known * each for name, each in extras.items()}
    return HemisphereMaps(visual_field=field, extras=extras), findings


def _extras(values: Mapping[str, np.ndarray], scale: float) -> dict[str, np.ndarray]:
    extras = {name: values[name] for name in ("snr", "r2") if name in values}
    if "rss" in values:
        extras["r2"] = 1 - values["rss"] / np.where(values["rawrss"] > 0, values["rawrss"], np.nan)
    elif "r2" in values and np.any(values["r2"] > 1.5):
        extras["r2"] = values["r2"] / 100
    if "size" in values:
        extras["size"] = np.where(values["size"] > 0, scale * values["size"], np.nan)
    return extras


def _weight(
    values: Mapping[str, np.ndarray], files: Mapping[str, Path], threshold: float | None
) -> np.ndarray:
    """Return what is proportional to an inverse variance, with 0 below `threshold`."""
    measure = next((name for name in _CONFIDENCES if name in values), None)
    if measure is None:
        if threshold:
            raise InputError(
                next(iter(files.values())).parent,
                "it has no map of weight, SNR or R² to which maps.threshold could apply",
                "Add one, or remove that setting.",
            )
        return np.ones(len(next(iter(values.values()))))
    stated = weight = np.maximum(values[measure], 0)
    if measure == "snr":
        weight = stated**2
    elif measure == "r2":
        if threshold and threshold >= 1:
            remedy = f"Give {threshold / 100:g} for {threshold:g}%."
            raise UsageError("maps.threshold", f"{threshold:g} is no fraction of R²", remedy)
        weight = stated.clip(0, _BEST_R2) / (1 - stated.clip(0, _BEST_R2))
    return np.where(stated >= (threshold or 0), weight, 0.0)


def _check_extent(path: Path, median_deg: float, settings: MapSettings) -> list[Finding]:
    seen = f"median eccentricity is {median_deg:.3g}"
    if median_deg > _FIELD_RADIUS_DEG:
        raise InputError(path, f"its {seen}", _UNITS_REMEDY)
    if radius_deg := settings.stimulus_radius_deg:
        if radius_deg / 20 <= median_deg <= radius_deg:
            return []
        message = f"In {path.name} the {seen}, for a stimulus of radius {radius_deg:g} degrees."
        return [ECCENTRICITY_UNITS.found(message, remedy=_UNITS_REMEDY)]
    if _USUAL_MEDIAN_DEG[0] <= median_deg <= _USUAL_MEDIAN_DEG[1]:
        return []
    message = f"In {path.name} the {seen}, which few stimuli would give. Is it in pixels?"
    if median_deg < _USUAL_MEDIAN_DEG[0]:
        message = message.replace("pixels", "shares of the stimulus's radius")
    return [ECCENTRICITY_UNITS.found(message)]


def _check_unit(path: Path, angle: np.ndarray, convention: Convention) -> None:
    largest = np.abs(angle).max()
    if largest > 360.5:
        raise InputError(path, f"its angles reach {largest:g}", "Put NaN where there is no fit.")
    if (largest <= _FULL_TURN_RAD) != convention.radians:
        seen, stated = ("degrees", "radians") if convention.radians else ("radians", "degrees")
        fitting = [
            name for name, other in CONVENTIONS.items() if other.radians != convention.radians
        ]
        raise InputError(
            path,
            f"its angles reach {largest:.2f}, as {seen} do, but the convention "
            f"{convention.name} is in {stated}",
            f"Name the right one with --angle-convention; in {seen} are {', '.join(fitting)}. Or "
            f"give `maps: {{angle_unit: {seen}}}` in --config.",
        )

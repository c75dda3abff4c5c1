"""Reading maps that were fitted elsewhere into our convention."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.core.errors import InputError, UsageError
from retinobids.core.findings.dataset import UNSIGNED_ANGLES
from retinobids.core.findings.finding import Finding
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.io.formats.surfaces import read_vertex_data
from retinobids.io.inputs.maps.conventions import CONVENTIONS, Convention

_FULL_TURN_RAD = 2 * np.pi + 0.01
_FIELD_RADIUS_DEG = 110.0  # Nobody sees farther from fixation.
_BEST_R2 = 0.99  # Keeps the weight of a perfect fit finite.


def read_field_map(
    files: Mapping[str, Path],
    hemi: Hemi,
    vertex_count: int,
    convention: Convention,
    threshold: float | None = None,
) -> tuple[VisualFieldMap, list[Finding]]:
    """Return one hemisphere's map from `files`, which are keyed by quantity.

    A vertex has no estimate where a value is NaN, or its eccentricity or weight is not positive:
    that is how programs mark what they did not fit. Nor has it one where the maps' own measure
    of confidence is below `threshold`.
    """
    values = {name: _read_map(path, vertex_count) for name, path in files.items()}
    if "x" in values:
        x, y = values["x"], -values["y"] if convention.y_is_down else values["y"]
        angle, eccentricity = np.degrees(np.arctan2(y, x)), np.hypot(x, y)
    else:
        angle, eccentricity = values["angle"], values["eccentricity"]
    if "r2" in values and np.any(values["r2"] > 1.5):
        values["r2"] /= 100
    weight = _weight(values, vertex_count)
    if threshold:
        weight = np.where(_reaches(threshold, values, files), weight, 0.0)
    fitted = np.isfinite(angle) & (eccentricity > 0) & (weight > 0)
    if fitted.any() and np.median(eccentricity[fitted]) > _FIELD_RADIUS_DEG:
        raise InputError(
            files.get("eccentricity") or files["x"],
            f"its median eccentricity is {np.median(eccentricity[fitted]):.0f}",
            "Convert it to degrees of visual angle.",
        )
    fitted &= eccentricity <= _FIELD_RADIUS_DEG
    findings = []
    if "angle" in values and fitted.any():
        _check_unit(files["angle"], angle[fitted], convention)
        rightwards = np.mean((angle[fitted] >= 0) & (angle[fitted] <= 180))
        if convention.may_be_unsigned and hemi == "R" and rightwards > 0.5:
            angle = -angle
            message = (
                f"The angles in {files['angle'].name} are mostly positive, so they are read as "
                "counting from the upper vertical meridian into the left hemifield."
            )
            findings.append(UNSIGNED_ANGLES.found(message, hemi=hemi))
        angle = convention.angle_deg(angle)
    field_map = VisualFieldMap(
        np.where(fitted, wrap_deg(angle), np.nan),
        np.where(fitted, eccentricity, np.nan),
        np.where(fitted, weight, 0.0),
    )
    return field_map, findings


def _read_map(path: Path, vertex_count: int) -> np.ndarray:
    values = read_vertex_data(path)
    if len(values) == 1:
        values = values.T
    if values.shape[1] != 1:
        raise InputError(path, f"it holds {values.shape[1]} maps", "Save each in its own file.")
    if len(values) != vertex_count:
        raise InputError(
            path,
            f"it has {len(values):,} values, but the surface has {vertex_count:,} vertices",
            "Maps must lie on the participant's own surfaces (fsnative). Check the hemisphere, "
            "and that --fs-subjects-dir holds the reconstruction that they were fitted on.",
        )
    return np.where(np.isfinite(values[:, 0]), values[:, 0], np.nan).astype(np.float64)


def _weight(values: Mapping[str, np.ndarray], vertex_count: int) -> np.ndarray:
    if "weight" in values:
        return values["weight"]
    if "snr" in values:
        return np.maximum(values["snr"], 0) ** 2
    if "r2" in values:
        explained = np.clip(values["r2"], 0, _BEST_R2)
        return explained / (1 - explained)
    return np.ones(vertex_count)


def _reaches(
    threshold: float, values: Mapping[str, np.ndarray], files: Mapping[str, Path]
) -> np.ndarray:
    measure = next((name for name in ("weight", "snr", "r2") if name in values), None)
    if measure is None:
        raise InputError(
            next(iter(files.values())).parent,
            "it has no map of weight, SNR or R² to which maps.threshold could apply",
            "Add one, or remove that setting.",
        )
    if measure == "r2" and threshold >= 1:
        raise UsageError(
            "maps.threshold",
            f"{threshold:g} is no fraction, and it applies to {files[measure].name}",
            f"Give {threshold / 100:g} for {threshold:g}%.",
        )
    return values[measure] >= threshold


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
            f"Name the right one with --angle-convention; in {seen} are {', '.join(fitting)}.",
        )

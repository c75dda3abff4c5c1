"""Placing stored surfaces on the T1w, and noticing when they are not that head's."""

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings import Finding
from retinobids.core.transform import apply_affine
from retinobids.core.volume import Volume
from retinobids.io.cortices import StoredCortices, moved
from retinobids.io.images import read_volume
from retinobids.pipeline.plan import Plan
from retinobids.volume.grids import smoothed, within
from retinobids.volume.matching import Template, coarse_match

_SAMPLES = 10_000
# The share of the white surface at which a T1w is brighter inside. On a real head it is 0.999 in
# place, 0.9 when 2 mm off, and 0.6 when 5 mm off or under the surfaces of another brain.
_GOOD_FIT = 0.9
_NO_FIT = 0.7
_SWAPPED_MM = 10.0
_LEAST_VOXELS = 16


def place_on_t1w(
    plan: Plan, stored: StoredCortices, t1w: Volume | None
) -> tuple[dict[Hemi, Cortex], list[Finding]]:
    """Return the surfaces in the T1w's scanner RAS.

    Where the files give no geometry, or two that differ, the T1w decides. A misfit is an error
    if voxels will be assigned to the surfaces, and otherwise concerns only the volume outputs.
    """
    assert plan.surfaces is not None
    source, findings = plan.surfaces, []
    candidates = [stored.to_t1w @ matrix for matrix in stored.to_scanner]
    if not candidates:
        candidates = [stored.to_t1w]
        if t1w is not None:
            candidates.append(from_matvec(np.eye(3), t1w.to_world(np.array(t1w.shape) / 2)))
        message = (
            f"The surfaces in {source.folder} carry no volume geometry and there is no "
            "mri/orig.mgz, so their place in the scanner is assumed."
        )
        findings.append(Finding("surface-geometry-assumed", message, "note"))
    matrix = candidates[0]
    if t1w is not None:
        probes = boundary_probes(stored.cortices)
        fits = [boundary_fit(t1w, apply_affine(each, probes)) for each in candidates]
        fit = max(fits)
        if fit > max(_NO_FIT, fits[0] + 0.01):
            matrix = candidates[fits.index(fit)]
        if fit < _GOOD_FIT and source.orig and (fit or plan.runs):
            own = stored.to_scanner[0]
            to_t1w = _register(read_volume(source.orig), t1w, apply_affine(own, probes))
            if to_t1w is not None:
                matrix, fit = to_t1w @ own, 1.0
                message = (
                    f"The surfaces were made from another scan than {plan.t1w}, and were moved "
                    f"onto it by registering {source.orig.name}."
                )
                findings.append(Finding("surfaces-registered", message, "note"))
        findings += _judge(plan, fit)
    cortices = {hemi: moved(cortex, matrix) for hemi, cortex in stored.cortices.items()}
    left_mm, right_mm = (cortices[hemi].white.vertices[:, 0].mean() for hemi in ("L", "R"))
    if left_mm > right_mm + _SWAPPED_MM:
        raise InputError(
            source.folder,
            "the left hemisphere's surfaces lie to the right of the right one's",
            "Check that lh and rh were not exchanged, and that the image was not mirrored.",
        )
    return cortices, findings


def boundary_probes(cortices: dict[Hemi, Cortex]) -> np.ndarray:
    """Return (2, n, 3) points: just inside the white surface, and at mid-thickness above them."""
    white = np.vstack([cortex.white.vertices for cortex in cortices.values()])
    across = np.vstack([cortex.pial_mm for cortex in cortices.values()]) - white
    thick = np.flatnonzero(np.linalg.norm(across, axis=1) > 1)
    chosen = thick[:: max(1, len(thick) // _SAMPLES)]
    return np.stack([white[chosen] - 0.4 * across[chosen], white[chosen] + 0.5 * across[chosen]])


def boundary_fit(image: Volume, probes_mm: np.ndarray) -> float:
    """Return the share of probes at which `image` is brighter inside; 0 if it misses them."""
    indices = image.to_voxel(probes_mm)
    indices = indices[:, within(indices[0], image.shape) & within(indices[1], image.shape)]
    inner, outer = (ndimage.map_coordinates(image.data, each.T, order=1) for each in indices)
    differ = ~np.isclose(inner, outer, rtol=1e-4)
    if differ.sum() < max(1, 0.05 * probes_mm.shape[1]):
        return 0.0
    return float(np.mean(inner[differ] > outer[differ]))


def _register(orig: Volume, t1w: Volume, probes_mm: np.ndarray) -> np.ndarray | None:
    """Return the rigid map from `orig` to `t1w`, if it makes the surfaces fit `t1w`."""
    if orig.data.ndim != 3 or min(t1w.shape) < _LEAST_VOXELS or not np.ptp(t1w.data):
        return None
    if boundary_fit(orig, probes_mm) < _GOOD_FIT:
        return None
    fixed, moving = (smoothed(image, 1.0, spacing_mm=2.0) for image in (orig, t1w))
    shift_mm = _centre_of_mass_mm(moving) - _centre_of_mass_mm(fixed)
    for start in (np.eye(4), from_matvec(np.eye(3), shift_mm)):
        matrix = coarse_match(fixed, moving, start)
        matrix, _ = Template(fixed).locate(moving, matrix, tolerance_mm=0.01)
        if boundary_fit(t1w, apply_affine(matrix, probes_mm)) >= _GOOD_FIT:
            return matrix
    return None


def _centre_of_mass_mm(image: Volume) -> np.ndarray:
    return image.to_world(np.array(ndimage.center_of_mass(image.data > image.data.mean())))


def _judge(plan: Plan, fit: float) -> list[Finding]:
    assert plan.surfaces is not None and plan.t1w is not None
    if fit >= _GOOD_FIT:
        return []
    seen = (
        f"white matter is the brighter side at {fit:.0%} of the white surface, where over "
        f"{_GOOD_FIT:.0%} is usual"
        if fit
        else "the image shows nothing where they lie"
    )
    remedy = (
        "They may come from another head or another scan: check --fs-subjects-dir, or choose the "
        "T1w that they were made from with --bids-filter-file."
    )
    uses_voxels = any(len(run.shape) == 4 for run in plan.runs)
    if uses_voxels and fit < _NO_FIT:
        raise InputError(
            plan.surfaces.folder, f"these surfaces do not fit {plan.t1w.name}: {seen}", remedy
        )
    message = f"The surfaces in {plan.surfaces.folder} fit {plan.t1w.name} poorly: {seen}."
    if uses_voxels:
        return [Finding("surfaces-misfit", f"{message} {remedy}")]
    return [
        Finding("surfaces-misfit", f"{message} Only outputs in T1w space depend on it.", "note")
    ]

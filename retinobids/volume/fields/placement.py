"""Placing a field on a run, and testing the correction against the anatomy."""

import numpy as np
from scipy import ndimage

from retinobids.core.findings import Finding
from retinobids.core.volume import Volume
from retinobids.volume.coregistration import LEAST_CONTRAST, Anatomy, Coregistration, refine
from retinobids.volume.fields.measured import Field
from retinobids.volume.fields.warp import Encoding, Warp
from retinobids.volume.grids import voxel_centres_mm, within
from retinobids.volume.intensity import signal_mask, without_shading
from retinobids.volume.mutual_information import MutualInformation

_BLURS_MM = (4.0, 2.0, 1.5)
# How much better an alternative must align before the stated correction is doubted.
_MARGIN = 0.02
_SIGN = (
    "The sign of PhaseEncodingDirection in the sidecars of the runs or of the field map is "
    "probably wrong, or the field map's echoes are swapped"
)
_READOUT = (
    "TotalReadoutTime (or EffectiveEchoSpacing) is probably wrong, for example by the factor of "
    "parallel imaging, or else the field map's echo times or Units"
)
_ALTERNATIVES = {
    -1.0: ("with the opposite sign", _SIGN),
    0.0: (
        "with no correction",
        "The field map may belong to another scan or shim, or PhaseEncodingDirection or "
        "TotalReadoutTime may be wrong",
    ),
    0.5: ("with half of it", _READOUT),
    2.0: ("with twice as much", _READOUT),
}


def field_coverage(field: Field, image: Volume) -> np.ndarray:
    """Return the mask of `image`'s signal that lies inside the field's grid, by their headers."""
    indices = field.hz.to_voxel(voxel_centres_mm(image.shape, image.affine))
    return within(indices, field.hz.shape, margin=-0.5).reshape(image.shape)


def place_field(field: Field, image: Volume, encoding: Encoding) -> Warp:
    """Return the warp of a distorted `image`, with the field moved to where the head then was.

    The field's undistorted magnitude can only be compared with a corrected image, and correcting
    needs the placement, so the two alternate.
    """
    mm_per_hz, signal = encoding.mm_per_hz(image.affine), signal_mask(image)
    warp, to_field = Warp(field.hz, mm_per_hz), np.eye(4)
    if field.magnitude is not None:
        mask = ndimage.binary_dilation(signal, iterations=2) & field_coverage(field, image)
        magnitude = without_shading(field.magnitude)
        for sigma_mm in _BLURS_MM:
            corrected = without_shading(warp.correct(image))
            cost = MutualInformation(corrected, mask, magnitude, sigma_mm=sigma_mm, samples=8000)
            to_field, _ = cost.refine(to_field)
            placed = Volume(field.hz.data, np.linalg.solve(to_field, field.hz.affine))
            warp = Warp(placed, mm_per_hz)
    return warp.centred(image.to_world(np.argwhere(signal)[::7]))


def contrast_by_strength(
    image: Volume, warp: Warp, anatomy: Anatomy, before: Coregistration, after: Coregistration
) -> dict[float, float]:
    """Return the boundary contrast under multiples of the correction, each registered anew."""
    start = max(before, after, key=lambda each: each.contrast).matrix
    contrasts = {0.0: before.contrast, 1.0: after.contrast}
    for factor in _ALTERNATIVES.keys() - contrasts.keys():
        corrected = warp.scaled(factor).correct(image)
        contrasts[factor] = refine(corrected, anatomy.boundary, start).contrast
    return contrasts


def correction_findings(names: str, contrasts: dict[float, float]) -> list[Finding]:
    """Return a warning if another strength or sign of the correction fits the anatomy better."""
    best = max(_ALTERNATIVES, key=lambda factor: contrasts[factor])
    if contrasts[best] < max(contrasts[1.0] + _MARGIN, LEAST_CONTRAST):
        return []
    how, cause = _ALTERNATIVES[best]
    message = (
        f"Distortion correction of {names} aligns worse with the anatomy as the sidecars state it "
        f"(boundary contrast {contrasts[1.0]:.2f}) than {how} ({contrasts[best]:.2f}). {cause}. "
        "It was applied as stated: correct the sidecars, or pass --ignore fieldmaps."
    )
    return [Finding("distortion-correction-worse", message)]

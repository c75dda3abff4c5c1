"""Warnings about motion, registration and coverage."""

from collections.abc import Mapping

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.findings import Finding
from retinobids.core.motion import RunMotion
from retinobids.core.volume import Volume
from retinobids.volume.grids import within
from retinobids.volume.registration.coregistration import LEAST_CONTRAST, Coregistration
from retinobids.volume.settings import AlignmentSettings

# The pole is the cortex within this distance of a hemisphere's rearmost point.
_POLE_RADIUS_MM = 15.0
_LEAST_POLE_SHARE = 0.9
_MOST_SPIKE_SHARE = 0.1
_MOST_EXCURSION_MM = 5.0


def motion_findings(motion: RunMotion, settings: AlignmentSettings) -> list[Finding]:
    """Return a warning if the head shook, jerked often or wandered far during a run."""
    steps_mm = motion.framewise_displacement_mm[~motion.dropped]
    spikes = int((steps_mm > settings.spike_mm).sum())
    excursion_mm = float(np.linalg.norm(np.ptp(motion.translation_mm, axis=0)))
    if (
        steps_mm.mean() <= settings.heavy_motion_mm
        and spikes <= _MOST_SPIKE_SHARE * len(steps_mm)
        and excursion_mm <= _MOST_EXCURSION_MM
    ):
        return []
    message = (
        f"The head moved heavily in {motion.name}: {steps_mm.mean():.2f} mm a volume on average, "
        f"more than {settings.spike_mm:g} mm in {spikes} of {len(steps_mm)} volumes, and "
        f"{excursion_mm:.1f} mm in all. Realignment cannot undo all of its effects. Look at the "
        "report's motion traces, and leave the run out with --bids-filter-file if the maps suffer."
    )
    return [Finding("heavy-motion", message)]


def registration_findings(names: str, registration: Coregistration) -> list[Finding]:
    """Return a warning if the white surface does not show in the registered image."""
    if registration.contrast >= LEAST_CONTRAST:
        return []
    message = (
        f"Registration of {names} with the anatomy has probably failed: the contrast across the "
        f"white surface is {registration.contrast:.2f}, and at least {LEAST_CONTRAST} is expected. "
        "Likely causes are a T1w or surfaces from another person (--fs-subjects-dir), a header "
        "with wrong or mirrored axes, or images without contrast between grey and white matter. "
        "Check the report's registration figure before using the maps."
    )
    return [Finding("registration-failed", message)]


def pole_coverage(placed: Volume, cortices: Mapping[Hemi, Cortex]) -> dict[Hemi, float]:
    """Return the share of each occipital pole inside `placed`, an image in the T1w's frame.

    If it is boolean, only its true voxels count.
    """
    shares = {}
    for hemi, cortex in cortices.items():
        vertices = cortex.midthickness.vertices
        tip = vertices[vertices[:, 1].argmin()]
        pole = vertices[np.linalg.norm(vertices - tip, axis=1) < _POLE_RADIUS_MM]
        voxels = np.rint(placed.to_voxel(pole)).astype(int)
        voxels = voxels[within(voxels, placed.shape)]
        seen = placed.data[tuple(voxels.T)].sum() if placed.data.dtype == bool else len(voxels)
        shares[hemi] = float(seen / len(pole))
    return shares


def coverage_findings(names: str, shares: dict[Hemi, float]) -> list[Finding]:
    """Return a warning if `pole_coverage` found a pole cut off."""
    cut = [
        f"{1 - share:.0%} of the {'left' if hemi == 'L' else 'right'}"
        for hemi, share in shares.items()
        if share < _LEAST_POLE_SHARE
    ]
    if not cut:
        return []
    message = (
        f"The field of view of {names} misses {' and '.join(cut)} occipital pole, where the fovea "
        "is represented, so areas will be cut short there. The slab was probably placed too far "
        "forward, high or low; the report's registration figure shows where."
    )
    return [Finding("pole-outside-field-of-view", message)]

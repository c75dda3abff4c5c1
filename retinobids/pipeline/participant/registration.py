"""Each hemisphere's flat patch, and its registration to fsaverage."""

from collections.abc import Mapping
from dataclasses import replace

from retinobids.core.cortex import HEMI_NAMES, Cortex, Hemi
from retinobids.core.findings.anatomy import POOR_REGISTRATION, REGISTERED_BY_FOLDS
from retinobids.core.findings.finding import Finding
from retinobids.core.progress import stage
from retinobids.execution.threads import thread_map
from retinobids.io.inputs.bundled import read_average_relief
from retinobids.records.stages import Registrations
from retinobids.retinotopy.areas.occipital import occipital_patch
from retinobids.retinotopy.areas.settings import USUAL_PATCH_RADIUS_MM
from retinobids.surface.registration.folds import Registration, register_patch

_CHECK_SPHERE = (
    "Check that it is this participant's registration to fsaverage, or remove it to have the "
    "surfaces registered by their folds."
)


def register_hemispheres(cortices: Mapping[Hemi, Cortex], nprocs: int) -> Registrations:
    """Rate each sphere.reg, and register by its folds each hemisphere that has none."""
    with stage("Flattening and registering to fsaverage"):
        found = thread_map(register, cortices.values(), nprocs)
    hemispheres = dict(zip(cortices, found, strict=True))
    findings = [_poor(hemi, each) for hemi, each in hemispheres.items() if each.is_poor]
    if any(each.method == "folds" for each in found):
        message = "Without a sphere.reg, the occipital cortex was registered by its folds."
        findings.insert(0, REGISTERED_BY_FOLDS.found(message))
    return Registrations(hemispheres, tuple(findings))


def register(cortex: Cortex) -> Registration:
    """Register the patch of the usual radius, since a smaller one has too few folds."""
    patch = occipital_patch(cortex, USUAL_PATCH_RADIUS_MM)
    return register_patch(cortex, patch, read_average_relief(cortex.hemi))


def on_patch_of(radius_mm: float, cortex: Cortex, registration: Registration) -> Registration:
    """Return the `registration` of a cortex that has its sphere, on a patch of another radius."""
    if radius_mm == USUAL_PATCH_RADIUS_MM:
        return registration
    patch = occipital_patch(cortex, radius_mm)
    other = register_patch(cortex, patch, read_average_relief(cortex.hemi))
    return replace(
        other, method=registration.method, depth_correlation=registration.depth_correlation
    )


def _poor(hemi: Hemi, registration: Registration) -> Finding:
    by_folds = registration.method == "folds"
    message = (
        f"The {HEMI_NAMES[hemi]} hemisphere's folds match fsaverage's poorly "
        f"{'even after registration' if by_folds else 'through its sphere.reg'} "
        f"({registration.rating}), so its prediction is unreliable and its areas may be misnamed."
    )
    return POOR_REGISTRATION.found(message, hemi=hemi, remedy=None if by_folds else _CHECK_SPHERE)

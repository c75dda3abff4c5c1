"""The quality figure of surfaces that were built from the T1w."""

from collections.abc import Mapping

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.volume import Volume
from retinobids.report.figure import Plate
from retinobids.report.slices import outline_plate

CAPTION = (
    "The orange line should follow the edge of the white matter into every gyrus, and the blue "
    "line the outer edge of the cortex; both end where the lobe was cut off. The segmentation has "
    "failed if a gyrus has no outline, if orange bridges a sulcus such as the calcarine, or if "
    "either line enters the cerebellum, a sinus or the other hemisphere. In that case, run "
    "FreeSurfer and give --fs-subjects-dir."
)


def surface_plate(t1w: Volume, cortices: Mapping[Hemi, Cortex]) -> Plate:
    """Return slices of the T1w with the white and pial surfaces drawn on them."""
    return outline_plate(t1w, cortices, "Surfaces built from the T1w", CAPTION, pial=True)

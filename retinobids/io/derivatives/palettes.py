"""How Workbench first shows each map."""

from retinobids.core.cortex import Hemi
from retinobids.io.formats.workbench import Palette

# Of eccentricity's colours, if the stimulus's radius is not known. Few scanners show more.
USUAL_RADIUS_DEG = 12.0
CURVATURE = Palette("Gray_Interp", (0, 0.3), by_percent=False, inversion="POSITIVE_WITH_NEGATIVE")


def palette_of(name: str, variant: str, hemi: Hemi, radius_deg: float | None) -> Palette:
    """Return a map's palette, for a stimulus that reached `radius_deg`."""
    if name == "polarangle" and variant != "SD":
        # In both hemispheres the upper meridian is red, the horizontal pale and the lower violet.
        if hemi == "L":
            return Palette("spectral", (0, 90), by_percent=False)
        inversion = "POSITIVE_NEGATIVE_SEPARATE"
        return Palette("spectral", (90, 180), by_percent=False, inversion=inversion)
    if name == "eccentricity" and variant != "SD":
        return Palette("JET256", (0, radius_deg or USUAL_RADIUS_DEG), by_percent=False)
    if name == "fieldratio":
        return Palette("cool-warm", (0, 50))
    return Palette("magma", (0, 98), shows_zero=False)

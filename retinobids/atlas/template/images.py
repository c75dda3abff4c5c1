"""The places in the model that each vertex of an aggregate could belong to."""

from itertools import product

import numpy as np
from scipy import ndimage

from retinobids.atlas.template.result import PatchMap
from retinobids.retinotopy.schira import FLANK, V1, V2, V3, SchiraModel

# An estimate this far into the wrong quarter field is still drawn to the horizontal meridian.
_OVERSHOOT_DEG = 15.0
_NOWHERE = 1e3
_PIXEL_RAD = 0.01
_SIGN_SIGMA_RAD = 0.02
# Sine of the angle between the two gradients, above which the field sign is believed.
_CLEAR_SIGN = 0.5


def model_images(model: SchiraModel, flat_rad: np.ndarray, aggregate: PatchMap) -> np.ndarray:
    """Return (d, 7, 2) model positions for the vertices with data: V1, then each side's areas.

    An area that lacks the vertex's quarter field, or has the other field sign, gets a position
    too far away to matter. Without the sign, V3A is taken for V3 wherever V3 is narrow.
    """
    elevation = np.clip(aggregate.elevation_deg[aggregate.valid], -90, 90)
    eccentricity = aggregate.eccentricity_deg[aggregate.valid]
    sign = field_sign(flat_rad[aggregate.valid], elevation, eccentricity)
    images = [model.forward(elevation, eccentricity, V1)]
    images[0][sign < -_CLEAR_SIGN] = _NOWHERE
    for area, side in product((V2, V3, FLANK), (1, -1)):
        if area == FLANK:  # hV4 and V3A go on past the horizontal meridian.
            wedge = sum(model.widths_rad) - model.widths_rad[-1] * side * elevation / 90
            position = model.fan_to_cortex(side * wedge, eccentricity)
            image = np.column_stack([position.real, position.imag])
        else:
            image = model.forward(side * np.maximum(side * elevation, 1e-9), eccentricity, area)
            image[side * elevation < -_OVERSHOOT_DEG] = _NOWHERE
        image[(sign if area == V3 else -sign) < -_CLEAR_SIGN] = _NOWHERE
        images.append(image)
    return np.stack(images, axis=1)


def field_sign(
    points_rad: np.ndarray, elevation_deg: np.ndarray, eccentricity_deg: np.ndarray
) -> np.ndarray:
    """Return the sine of the angle between the smoothed maps' gradients: +1 in V1, -1 in V2."""
    pixels = tuple(np.round((points_rad - points_rad.min(axis=0)) / _PIXEL_RAD + 1).astype(int).T)

    def blurred(values: np.ndarray | float) -> np.ndarray:
        grid = np.zeros([axis.max() + 2 for axis in pixels])
        np.add.at(grid, pixels, values)
        return ndimage.gaussian_filter(grid, _SIGN_SIGMA_RAD / _PIXEL_RAD, mode="constant")

    density = blurred(1.0) + 1e-12
    (angle_x, angle_y), (radius_x, radius_y) = (
        [slope[pixels] for slope in np.gradient(blurred(values) / density)]
        for values in (elevation_deg, np.log(eccentricity_deg))
    )
    lengths = np.hypot(angle_x, angle_y) * np.hypot(radius_x, radius_y)
    return (angle_x * radius_y - angle_y * radius_x) / (lengths + 1e-6)

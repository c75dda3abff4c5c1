"""The coordinate system intrinsic to a map (Corouge et al. 2003, section 3.2 and equation 2).

Shapes are (n, b, k, 2), and their first two borders are V1's, each from the fovea outwards.
"""

import numpy as np

# An error in either axis moves their crossing by 1 / sin(angle) times as much.
MIN_CROSSING_ANGLE_DEG = 40.0


def to_centred_frame(shapes: np.ndarray) -> np.ndarray:
    """Turn the bisector of V1's axes onto +x, and move the centre of V1's borders to the origin.

    Unlike the axes' crossing, the centre is as well defined when they are parallel. Points that
    are NaN are ignored.
    """
    centres, directions = _inertia_axes(shapes)
    bisector = directions.sum(axis=1) @ [1, 1j]
    moved = (shapes - centres.mean(axis=1)[:, None, None]) @ [1, 1j]
    turned = moved * np.exp(-1j * np.angle(bisector))[:, None, None]
    return np.stack([turned.real, turned.imag], axis=-1)


def foveal_origin(shapes: np.ndarray) -> np.ndarray:
    """Return one (2,) origin for all centred shapes: on x, level with V1's mean foveal end."""
    return np.array([np.nanmean(shapes[:, :2, 0, 0]), 0.0])


def axis_crossings(shapes: np.ndarray) -> np.ndarray:
    """Return the paper's (n, 2) origins, where V1's two axes of inertia cross.

    An origin is NaN if the axes are nearly parallel, or meet on the side away from the fovea.
    """
    centres, directions = _inertia_axes(shapes)
    first, second = directions[:, 0] @ [1, 1j], directions[:, 1] @ [1, 1j]
    sine = (first.conj() * second).imag
    sine[np.abs(sine) < np.sin(np.radians(MIN_CROSSING_ANGLE_DEG))] = np.nan
    along_mm = (((centres[:, 1] - centres[:, 0]) @ [1, 1j]).conj() * second).imag / sine
    along_mm[along_mm > 0] = np.nan
    return centres[:, 0] + along_mm[:, None] * directions[:, 0]


def _inertia_axes(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 2, 2) centres and outward unit directions of V1's two borders."""
    centres = np.nanmean(shapes[:, :2], axis=2)
    offsets = np.nan_to_num(shapes[:, :2] - centres[:, :, None])
    directions = np.linalg.eigh(offsets.swapaxes(2, 3) @ offsets)[1][..., -1]
    outwards = np.arange(shapes.shape[2]) @ offsets
    return centres, directions * np.sign((directions * outwards).sum(axis=2, keepdims=True))

"""Geometry on triangle meshes."""

__all__ = [
    "contours",
    "deformation",
    "extraction",
    "flattening",
    "geodesics",
    "gradients",
    "grid",
    "linear",
    "patch",
    "registration",
    "smoothing",
    "spherical",
    "subdivision",
    "topology",
]

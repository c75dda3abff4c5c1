"""Geometry on triangle meshes."""

__all__ = [
    "contours",
    "deformation",
    "extraction",
    "flattening",
    "geodesics",
    "gradients",
    "grid",
    "inflation",
    "linear",
    "patch",
    "registration",
    "smoothing",
    "spherical",
    "subdivision",
    "topology",
]

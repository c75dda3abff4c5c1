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
    "minimum_cut",
    "patch",
    "plate",
    "smoothing",
    "spherical",
    "subdivision",
    "topology",
]

"""Geometry on triangle meshes."""

__all__ = [
    "contours",
    "curvature",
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
    "resampling",
    "smoothing",
    "spherical",
    "subdivision",
    "topology",
]

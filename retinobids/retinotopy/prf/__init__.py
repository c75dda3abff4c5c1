"""Population receptive fields (Dumoulin and Wandell 2008), for any stimulus."""

__all__ = [
    "centres",
    "checks",
    "exponent_fit",
    "fit",
    "parts",
    "runs",
    "settings",
    "statistics",
    "symmetry",
    "validation",
    "vertex_maps",
]

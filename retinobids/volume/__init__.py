"""Motion, distortion, registration and segmentation of images."""

__all__ = [
    "checks",
    "cortex_voxels",
    "frames",
    "grids",
    "intensity",
    "motion",
    "resampling",
    "ribbon",
    "run_placement",
    "series",
    "settings",
]

"""Our own outputs: their names, their writers, and reading them back."""

__all__ = [
    "border_atlas",
    "corrections",
    "description",
    "distortion",
    "edits",
    "exports",
    "fitted_series",
    "measurements",
    "names",
    "ownership",
    "patch_maps",
    "predictions",
    "publishing",
    "quality",
    "sidecars",
    "stored",
    "template",
    "writer",
]

"""Our own outputs: their names, their writers, and reading them back."""

__all__ = [
    "corrections",
    "description",
    "distortion",
    "edits",
    "exports",
    "fitted_series",
    "measurements",
    "names",
    "ownership",
    "predictions",
    "publishing",
    "sidecars",
    "stored",
    "writer",
]

"""Types shared by every layer."""

__all__ = [
    "areas",
    "compiled",
    "cortex",
    "errors",
    "mesh",
    "motion",
    "progress",
    "series",
    "settings",
    "visual_field",
    "volume",
]

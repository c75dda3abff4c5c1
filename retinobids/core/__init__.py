"""Types shared by every layer."""

__all__ = [
    "areas",
    "compiled",
    "cortex",
    "errors",
    "findings",
    "mesh",
    "motion",
    "progress",
    "series",
    "transform",
    "visual_field",
    "volume",
]

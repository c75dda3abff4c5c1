"""The catalogue of warnings and notes, with a module for each topic. `catalogue` lists them all."""

__all__ = [
    "anatomy",
    "areas",
    "dataset",
    "distortion",
    "finding",
    "group",
    "maps",
    "outputs",
    "protocol",
    "runs",
    "vision",
]

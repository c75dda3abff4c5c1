"""The participant level, with a module for each stage. `analysis` puts them in order."""

__all__ = [
    "analysis",
    "prediction",
    "provenance",
    "registration",
    "rerun",
    "run",
    "surfaces",
]

"""The participant level, with a module for each stage. `analysis` puts them in order."""

__all__ = ["analysis", "prediction", "registration", "rerun", "run", "surfaces"]

"""From visual field maps to named areas and their borders."""

__all__ = ["delineation", "occipital", "settings", "tuning"]

"""The demo cohort and stimulus movies."""

__all__ = ["design", "display", "events", "head", "layout", "person", "scanner", "score"]

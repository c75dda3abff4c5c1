"""From responses to visual field maps and named areas."""

__all__ = ["estimate", "haemodynamics", "imported", "schira"]

"""Measured series beside their fitted curves, few enough to store and to show."""

__all__ = ["cycles", "fields", "result"]

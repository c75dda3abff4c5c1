"""Regions of interest, from a participant's stored results."""

__all__ = ["region", "selection"]

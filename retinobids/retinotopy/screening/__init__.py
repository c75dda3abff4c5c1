"""Each run on its own, before any map is fitted: its noise, response, timing and agreement."""

__all__ = ["design", "noise", "quality", "sample", "settings", "verdicts"]

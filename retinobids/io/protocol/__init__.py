"""The protocol file and its presets."""

__all__ = ["blocks", "hints", "reader", "runs", "starter", "values"]

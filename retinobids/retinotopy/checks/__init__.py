"""Whether the data agree with their description."""

__all__ = ["onsets", "orientation", "period", "sessions", "timing"]

"""Whether the data agree with their description."""

__all__ = ["field_loss", "onsets", "orientation", "period", "sessions", "timing"]

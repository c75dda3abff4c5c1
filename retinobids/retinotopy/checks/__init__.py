"""Whether the data agree with their description."""

__all__ = ["orientation", "period", "timing"]

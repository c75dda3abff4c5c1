"""What was shown, and where it was at any time."""

__all__ = ["apertures", "bars", "blocks", "movies"]

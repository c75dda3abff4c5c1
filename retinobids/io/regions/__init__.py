"""What regions of interest are made from, and the files that they are saved in."""

__all__ = ["files", "stored"]

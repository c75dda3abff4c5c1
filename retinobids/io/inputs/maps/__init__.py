"""Maps that were fitted elsewhere."""

__all__ = ["conventions", "files", "values"]

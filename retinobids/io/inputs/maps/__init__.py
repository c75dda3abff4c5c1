"""Maps that were fitted elsewhere."""

__all__ = ["arrays", "candidates", "conventions", "files", "values"]

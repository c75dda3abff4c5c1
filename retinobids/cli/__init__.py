"""Arguments, exit status and progress."""

__all__ = ["main"]

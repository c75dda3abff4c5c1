"""The order of stages, and no maths. `levels.run` is the way in."""

__all__ = ["demo", "levels", "options", "stimulus"]

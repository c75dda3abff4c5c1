"""The order of stages, and no maths. `levels.run` is the way in."""

__all__ = ["demo", "figures", "levels", "options", "stimulus"]

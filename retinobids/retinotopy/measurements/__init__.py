"""Numbers for each visual area: size, magnification, coverage and reliability."""

__all__ = [
    "cohort",
    "coverage",
    "curves",
    "hemisphere",
    "quality",
    "reliability",
    "result",
    "settings",
    "statistics",
    "summary",
]

"""Numbers for each visual area: size, magnification, coverage and reliability."""

__all__ = [
    "cohort",
    "coverage",
    "curves",
    "hemisphere",
    "quality",
    "reliability",
    "responses",
    "result",
    "settings",
    "statistics",
    "summary",
]

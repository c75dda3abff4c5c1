"""Numbers for each visual area: size, magnification, coverage and reliability."""

__all__ = [
    "cohort",
    "coverage",
    "curves",
    "hemisphere",
    "quality",
    "receptive_fields",
    "reliability",
    "responses",
    "result",
    "settings",
    "statistics",
    "summary",
]

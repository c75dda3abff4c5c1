"""Numbers for each visual area: size, magnification, coverage and reliability."""

__all__ = ["coverage", "hemisphere", "quality", "reliability", "result", "settings", "statistics"]

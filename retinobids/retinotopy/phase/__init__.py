"""Phase analysis of wedge and ring runs (Warnking et al. 2002)."""

__all__ = ["combination", "delay", "fourier", "settings"]

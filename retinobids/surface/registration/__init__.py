"""Fold-free warps of a flat patch, and with them the registration to fsaverage by folds."""

__all__ = ["chart", "folds", "shape", "warp"]

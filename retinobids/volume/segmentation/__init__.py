"""Occipital white matter, grey matter and surfaces from a T1-weighted image alone."""

__all__ = [
    "block",
    "checks",
    "grids",
    "lobes",
    "masks",
    "placement",
    "priors",
    "settings",
    "tissues",
]

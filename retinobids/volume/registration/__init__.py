"""Rigid registration of images with each other and with surfaces."""

__all__ = [
    "boundary",
    "coregistration",
    "groups",
    "matching",
    "mutual_information",
    "preprocessed",
    "rigid",
    "standard",
    "surfaces",
]

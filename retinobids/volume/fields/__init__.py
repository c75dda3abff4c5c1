"""The static field: measuring it, and undoing the distortion that it causes."""

__all__ = ["measured", "opposed", "placement", "warp"]

"""Results as other spaces, viewers and registration tools take them."""

__all__ = ["runs", "spaces", "viewers"]

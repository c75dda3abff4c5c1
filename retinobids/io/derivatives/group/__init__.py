"""The group level's files: its quality table, border atlas and template."""

__all__ = ["border_atlas", "patch_maps", "quality", "template"]

"""The group's page. `page` lists its sections."""

__all__ = ["cohort", "page", "sheet"]

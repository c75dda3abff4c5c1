"""A participant's page. `page` lists its sections."""

__all__ = ["page", "verdict", "views"]

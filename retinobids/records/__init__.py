"""The plan, the settings and the results: frozen data that the layers above pass around."""

__all__ = [
    "figures",
    "group",
    "imported",
    "participant",
    "plan",
    "regions",
    "review",
    "settings",
    "sources",
    "stages",
    "study",
]

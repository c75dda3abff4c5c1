"""Group products: the border atlas and the anatomical template."""

__all__: list[str] = []

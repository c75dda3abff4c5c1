"""Figures for papers: at a stated size, with lines and text that stay vectors."""

__all__ = ["curves", "maps", "scales", "style", "surfaces"]

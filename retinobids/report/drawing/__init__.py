"""What all figures share: style, colours, scales, legends and canvases."""

__all__ = [
    "colours",
    "figure",
    "flat_canvas",
    "flat_maps",
    "legends",
    "light_mesh",
    "scales",
    "shading",
    "thumbnails",
]

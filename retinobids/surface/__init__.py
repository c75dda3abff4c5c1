"""Geometry on triangle meshes."""

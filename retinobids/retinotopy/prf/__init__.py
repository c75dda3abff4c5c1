"""Population receptive fields (Dumoulin and Wandell 2008), for any stimulus."""

__all__ = ["checks", "fit", "parts", "phasors", "runs", "settings", "symmetry", "vertex_maps"]

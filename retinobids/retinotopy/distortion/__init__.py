"""What distortion correction changed on the cortex (Vasseur et al. 2010)."""

__all__ = ["borders", "responsive", "result", "summary", "voxels"]

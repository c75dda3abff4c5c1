"""From responses in voxels to responses on the cortex."""

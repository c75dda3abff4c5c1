"""The order of stages, their settings, and where they run."""

"""From raw or fMRIPrep's runs to series near the cortex."""

__all__ = ["fields", "fmriprep", "prepared", "raw"]

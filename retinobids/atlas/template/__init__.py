"""An anatomical template of retinotopy, after Benson et al. 2014."""

__all__ = [
    "cohort_fit",
    "patch",
    "placement",
    "registration",
    "resampling",
    "result",
    "settings",
    "template",
    "validation",
]

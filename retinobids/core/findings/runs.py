"""Head motion, slice timing and registration."""

from retinobids.core.findings.finding import FindingKind

HEAVY_MOTION = FindingKind(
    "heavy-motion",
    "warning",
    "A run has a mean framewise displacement above `heavy_motion_mm`, spikes in over a tenth of "
    "its volumes, or over 5 mm of travel.",
    "Look at the report's motion traces, and leave the run out with --bids-filter-file if the "
    "maps suffer.",
)
NON_STEADY_STATE = FindingKind(
    "non-steady-state",
    "note",
    "A run's first volumes were taken before the signal had settled, and were left out.",
)
NO_SLICE_TIMING = FindingKind(
    "no-slice-timing",
    "note",
    "A run's sidecar gives no SliceTiming.",
)
NO_CONFOUNDS = FindingKind(
    "no-confounds",
    "note",
    "Head motion could not be checked without fMRIPrep's confounds.",
)
REGISTRATION_FAILED = FindingKind(
    "registration-failed",
    "warning",
    "The contrast across the white surface is below 0.11 in the registered image.",
    "Likely causes are a T1w or surfaces from another person (--fs-subjects-dir), a header with "
    "wrong or mirrored axes, or images without contrast between grey and white matter. Check the "
    "report's registration figure before using the maps.",
)
POLE_OUTSIDE_FIELD_OF_VIEW = FindingKind(
    "pole-outside-field-of-view",
    "warning",
    "Over a tenth of the cortex within 15 mm of an occipital pole was not imaged.",
    "The slab was probably placed too far forward, high or low; the report's registration figure "
    "shows where.",
)
MOTION_NOT_CONVERGED = FindingKind(
    "motion-not-converged",
    "warning",
    "The head's pose could not be found in over a tenth of a run's volumes. For fewer it is a "
    "note.",
    "Look at those runs for artefacts, and at the report's motion traces.",
)

"""The finished maps."""

from retinobids.core.findings.finding import FindingKind

NO_SIGNAL = FindingKind(
    "no-signal",
    "warning",
    "Less than 200 mm² of cortex responds, so there are no areas.",
    "Check period_s and onset_s in the protocol, the registration, and that the stimulus was seen.",
)
ONE_COORDINATE = FindingKind(
    "one-coordinate",
    "warning",
    "There are only wedges or only rings, so there are no areas.",
    "Add runs of the other stimulus to the protocol.",
)
AMBIGUOUS_WEDGES = FindingKind(
    "ambiguous-wedges",
    "warning",
    "With three or more wedges, one phase stands for several angles.",
    "Look at the angle map.",
)
MIRRORED_ANGLES = FindingKind(
    "mirrored-angles",
    "warning",
    "Ventral cortex near the midline prefers the lower field.",
    "Check `direction`, any mirror in the display, the apertures' axes or --angle-convention.",
)
ANGLE_OFFSET = FindingKind(
    "angle-offset",
    "warning",
    "The angles are turned by more than 20° from the opposite hemifield.",
    "Check `start_angle_deg`, `wedges` and `onset_s`.",
)
IPSILATERAL_RESPONSES = FindingKind(
    "ipsilateral-responses",
    "note",
    "Over 2% of the most responsive cortex prefers its own side of the field.",
)
REVERSED_ECCENTRICITY = FindingKind(
    "reversed-eccentricity",
    "warning",
    "Eccentricity falls from the occipital pole forwards.",
    "Check the rings' `direction`.",
)
ECCENTRICITY_SEAM = FindingKind(
    "eccentricity-seam",
    "warning",
    "Eccentricity jumps across the middle of the map.",
    "Check the rings' `onset_s`.",
)
NO_SPLIT_HALVES = FindingKind(
    "no-split-halves",
    "note",
    "Neither half of the data covers the visual field alone.",
    "A second run of the same stimulus would give them.",
)
EXPONENT_POOLED = FindingKind(
    "exponent-pooled",
    "note",
    "The data say little about each voxel's compressive exponent, so its map is nearly flat.",
    "Apertures of several sizes measure it: bars of two widths, or wedges and rings.",
)
PRF_NOT_CONVERGED = FindingKind(
    "prf-not-converged",
    "warning",
    "Over a tenth of the strongly responding voxels' fits ran out of steps.",
    "Check that the stimulus is described rightly, and that it moves along both axes.",
)

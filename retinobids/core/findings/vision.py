"""Parts of the visual field that the cortex does not answer."""

from retinobids.core.findings.finding import FindingKind

SCOTOMA = FindingKind(
    "scotoma",
    "warning",
    "V1, V2 and V3 all fail to respond to one part of the stimulated field. The sizes that this "
    "spoils are n/a.",
    "If the participant sees there, check that the whole screen was in view, and look for a loss "
    "of signal in the images.",
)
BLIND_HEMIFIELD = FindingKind(
    "blind-hemifield",
    "warning",
    "One hemisphere's V1 to V3 respond, and the other's do not. Its sizes are n/a.",
    "If the participant has no hemianopia, check that half of the screen was not hidden, and the "
    "coil.",
)
HEMIFIELD_NOT_STIMULATED = FindingKind(
    "hemifield-not-stimulated",
    "note",
    "By the protocol, the stimulus kept out of one hemifield.",
)

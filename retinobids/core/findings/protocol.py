"""The protocol, held against the runs and their responses."""

from retinobids.core.findings.finding import FindingKind

ENTRY_UNUSED = FindingKind(
    "entry-unused",
    "note",
    "An entry of the protocol matches other participants' runs, and none of this one's.",
)
ENTRY_UNMATCHED = FindingKind(
    "entry-unmatched",
    "warning",
    "An entry of the protocol matches no run of the dataset.",
    "Correct its `match`, or remove it.",
)
RUNS_LEFT_OUT = FindingKind(
    "runs-left-out",
    "note",
    "The protocol gives some runs no stimulus.",
)
ONSET_ASSUMED = FindingKind(
    "onset-assumed",
    "note",
    "The stimulus was taken to start with the first stored volume.",
    "Give `onset_s` if it started at another time.",
)
APERTURE_AXES = FindingKind(
    "aperture-axes",
    "note",
    "Time was taken to be the last axis of an aperture movie.",
    "Set `time_axis: first` if that is wrong.",
)
APERTURE_PICTURES = FindingKind(
    "aperture-pictures",
    "note",
    "A movie holds pictures on a ground, so its apertures are what differs from that ground.",
    "Set `background` if the blank screen has another value.",
)
APERTURES_MOSTLY_LIT = FindingKind(
    "apertures-mostly-lit",
    "warning",
    "A movie's stimulus covers most of the screen most of the time.",
    "If stimulus and blank are exchanged, set `background` to the value of the blank screen.",
)
APERTURE_SEQUENCE = FindingKind(
    "aperture-sequence",
    "note",
    "A movie's pictures were put in the order that its file gives.",
    "Set `sequence: none` to play them as stored.",
)
SEQUENCE_UNUSED = FindingKind(
    "sequence-unused",
    "warning",
    "A movie's file holds what may be the order of its pictures, and that was not used.",
    "Name it as `sequence`, or set `sequence: none`.",
)
PERIOD_TOO_SHORT = FindingKind(
    "period-too-short",
    "warning",
    "A cycle is sampled fewer than twice.",
    "Check `period_s`, which is in seconds.",
)
STIMULUS_OUTLASTS_RUN = FindingKind(
    "stimulus-outlasts-run",
    "warning",
    "The stimulus goes on after the run has ended.",
    "Unless the scan was stopped early, check the timing keys.",
)
RUN_OUTLASTS_STIMULUS = FindingKind(
    "run-outlasts-stimulus",
    "warning",
    "The run goes on long after its stimulus has ended.",
    "Unless the screen was blank from then on, check `cycles`, `period_s` or `frame_s`.",
)
WRONG_PERIOD = FindingKind(
    "wrong-period",
    "warning",
    "The spectrum peaks away from the stated period, by a quarter of a cycle or more over the "
    "block.",
    "Check period_s in the protocol.",
)
IMPLAUSIBLE_DELAY = FindingKind(
    "implausible-delay",
    "warning",
    "The haemodynamic delay lies outside 2.5 to 8.5 s.",
    "If the stimulus began at another time, change onset_s in the protocol.",
)
WRONG_ONSET = FindingKind(
    "wrong-onset",
    "warning",
    "The delay, the angles' offset and the rings' seam together say that some runs' stimulus "
    "began at another time.",
    "Add that to their onset_s in the protocol; the stimulus log or the number of dummy scans "
    "gives the exact value.",
)
WRONG_DIRECTION = FindingKind(
    "wrong-direction",
    "warning",
    "Runs that should be opposite give no common delay.",
    "Check direction and period_s in the protocol.",
)
RUNS_DISAGREE = FindingKind(
    "runs-disagree",
    "warning",
    "A run's responses contradict those of the others.",
    "Check direction, start_angle_deg and onset_s for each.",
)
ASSUMED_DELAY = FindingKind(
    "assumed-delay",
    "note",
    "No pair of opposite sweeps measures the haemodynamic delay.",
)
HRF_ASSUMED = FindingKind(
    "hrf-assumed",
    "note",
    "Too few voxels respond, or no stimulus travels both ways, so the haemodynamic response was "
    "not estimated.",
    "`prf: {hrf_peak_s: ...}` in --config sets it.",
)
HRF_IMPLAUSIBLE = FindingKind(
    "hrf-implausible",
    "warning",
    "The estimated haemodynamic response peaks before about 2.5 s or after about 8 s.",
    "Check `onset_s`, `frame_s` and `period_s`. Sizes suffer first.",
)

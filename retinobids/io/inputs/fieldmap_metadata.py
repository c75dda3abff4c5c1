"""What sidecars say about phase encoding, echo times and a field's units."""

import math
from collections.abc import Sequence

from retinobids.core.errors import InputError
from retinobids.records.sources import BidsFile
from retinobids.volume.fields.warp import Encoding
from retinobids.volume.grids import Direction

REMEDY = "Correct the JSON sidecar, or pass --ignore fieldmaps."
# Single-shot EPI reads out in 10 to 100 ms, and segmented EPI in a few.
PLAUSIBLE_READOUT_S = (0.002, 0.2)
_PLAUSIBLE_ECHO_GAP_S = (0.0001, 0.05)
_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}
_HZ_PER_UNIT["tesla"] = _HZ_PER_UNIT["t"]


def direction_of(file: BidsFile) -> Direction:
    """Return the phase-encoding direction along the stored axes."""
    code = file.metadata.get("PhaseEncodingDirection")
    if code is None:
        fault = "its sidecar has no PhaseEncodingDirection, which distortion correction needs"
        raise InputError(file.path, fault, REMEDY)
    try:
        return Direction.parse(code)
    except ValueError as error:
        raise InputError(file.path, f"PhaseEncodingDirection {error}", REMEDY) from error


def readout_times_s(file: BidsFile, shape: Sequence[int]) -> dict[str, float]:
    """Return the total readout time by each key that gives one, the most trusted first."""
    lines = _number(file, "ReconMatrixPE") or shape[direction_of(file).axis]
    times_s = {}
    for prefix in ("", "Estimated"):  # dcm2niix can only estimate them for Philips.
        for key, count in (("TotalReadoutTime", 1), ("EffectiveEchoSpacing", lines - 1)):
            if (value := _number(file, prefix + key)) is not None:
                times_s[prefix + key] = value * count
    return times_s


def encoding_of(file: BidsFile, shape: Sequence[int]) -> Encoding:
    """Return the phase encoding of an EPI image that has `shape`, along its stored axes."""
    for readout_s in readout_times_s(file, shape).values():
        return Encoding(direction_of(file), readout_s)
    fault = (
        "its sidecar has neither TotalReadoutTime nor EffectiveEchoSpacing, one of which "
        "distortion correction needs"
    )
    raise InputError(file.path, fault, REMEDY)


def echo_gap_s(images: Sequence[BidsFile]) -> float:
    """Return the second echo time less the first, given the phase image or both, and magnitudes."""
    by_suffix = {image.entities["suffix"]: image for image in images}
    times_s = []
    for echo in "12":
        places = (
            ("phasediff", f"EchoTime{echo}"),
            (f"phase{echo}", "EchoTime"),
            (f"magnitude{echo}", "EchoTime"),
        )
        present = [(by_suffix[suffix], key) for suffix, key in places if suffix in by_suffix]
        known = [value for file, key in present if (value := _number(file, key)) is not None]
        if not known:
            file, key = present[0]
            raise InputError(file.path, f"its sidecar has no {key}", REMEDY)
        times_s.append(known[0])
    low, high = _PLAUSIBLE_ECHO_GAP_S
    if not low <= abs(times_s[1] - times_s[0]) <= high:
        fault = (
            f"its echo times, {times_s[0]:g} and {times_s[1]:g}, must be in seconds and between "
            f"{low:g} and {high:g} apart"
        )
        raise InputError(images[0].path, fault, REMEDY)
    return times_s[1] - times_s[0]


def hz_per_unit(file: BidsFile) -> float:
    """Return the factor that takes a direct field map to Hz."""
    units = file.metadata.get("Units")
    if (factor := _HZ_PER_UNIT.get(str(units).strip().lower())) is None:
        fault = "its sidecar has no Units" if units is None else f"its Units are {units!r}"
        raise InputError(file.path, f"{fault}; a field map needs Hz, rad/s or T", REMEDY)
    return factor


def _number(file: BidsFile, key: str) -> float | None:
    value = file.metadata.get(key)
    if value is None:
        return None
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(file.path, f"{key} is {value!r}, not a number above 0", REMEDY)
    return number

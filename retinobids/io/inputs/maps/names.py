"""What the name of another program's map says: its quantity, hemisphere and space."""

import re
from pathlib import PurePath
from typing import NamedTuple

from retinobids.core.cortex import Hemi
from retinobids.io.inputs.entities import parse_name

# Each quantity's words, without punctuation and in order of preference.
QUANTITIES = {
    "angle": ("polarangle", "angle", "polar", "pol", "polang", "ang", "theta"),
    "angle_adj": ("angleadj",),
    "eccentricity": ("eccentricity", "eccen", "ecc"),
    "x": ("x", "x0", "xpos", "centerx0"),
    "y": ("y", "y0", "ypos", "centery0"),
    "size": ("size", "rfsize", "rfwidth", "sigma", "sigmamajor", "sd", "radius"),
    "weight": ("weight", "weights"),
    "snr": ("snr",),
    "r2": ("r2", "rsq", "rsquared", "vexpl", "varexp", "varexpl", "explained", "ve", "nr2"),
    # vistasoft stores the two sums of squares in place of R².
    "rss": ("rss",),
    "rawrss": ("rawrss",),
}
_WORDS = {word: (name, k) for name, words in QUANTITIES.items() for k, word in enumerate(words)}
# Only these are believed in the middle of a name, where deepRetinotopy puts them.
_TELLING_WORDS = ("polarangle", "eccentricity", "prfsize")
# What may follow the quantity, as in ang_map.nii or lh.eccen.fsaverage.mgz.
_AFTERWORD = re.compile(r"maps?|deg|space|(fs)?native|fsaverage[56]?|t1w")
_HEMI_OF: dict[str, Hemi] = {"lh": "L", "rh": "R", "l": "L", "r": "R", "left": "L", "right": "R"}
_EXTENSION = re.compile(r"(?i)(\.(func|shape))?\.(gii|mgz|mgh|nii|nii\.gz|mat|np[yz])$")
_LABELS = re.compile(r"(?<![^._/])(sub|ses|task|acq|run)-[a-z0-9+]+")
_OWN_SPACES = ("fsnative", "t1w", "anat")
# Forms that are not read, by a pattern of their path: the reason, and the way out.
_UNREAD = {
    r"\.[dp](scalar|tseries)\.nii$": "CIFTI is not read. Split it with `wb_command "
    "-cifti-separate`, and bring it to the participant's surfaces with `-metric-resample`",
    r"fs_?lr|[._]fs_predicted_": "They lie on the fsLR mesh. Bring them to the participant's "
    "surfaces with `wb_command -metric-resample`",
    r"(polar|eccen)/angle\.[^/]*$": "FSFAST's angles are phases of the stimulus's cycle, and not "
    "places in the visual field. Give the runs and a protocol instead, or convert them to polar "
    "angle and to eccentricity in degrees",
    r"(^|[/_])atlas-[^/]*$": "They are predictions from an atlas, and not measurements",
    r"\.(brik(\.gz)?|head|dset|1d)$": "AFNI's formats are not read. Convert them with "
    "3dAFNItoNIFTI or ConvertDset, and name their volumes under `maps:` in --config",
    r"\.(vmp|smp|pkl|pickle|h5|hdf5|csv|tsv|txt|label|w|hdr|img)$": "Their format is not read. "
    "Save them as GIFTI, MGZ, NIfTI, .mat or .npy",
}


class Quantity(NamedTuple):
    """A quantity, how well a name says it (the lower the better), and the rest of that name."""

    name: str
    rank: tuple[bool, int]
    rest: tuple[str, ...]


def has_map_extension(name: str) -> bool:
    """Tell whether a file's ending is that of a format that may hold maps."""
    return bool(_EXTENSION.search(name))


def quantity_of(name: str) -> Quantity | None:
    """Return the quantity that the name of a file or of a variable gives."""
    words = [word for word in _words(name) if word not in _HEMI_OF]
    while words and _AFTERWORD.fullmatch(words[-1]):
        words.pop()
    stated = parse_name(name).get("desc", "").lower()
    places = [(words.index(stated), 1)] if stated in words else []
    places += [(len(words) - count, count) for count in (2, 1) if count <= len(words)]
    middle = [(k, 1) for k, word in enumerate(words) if word in _TELLING_WORDS]
    for start, count in (*places, *middle):
        # The Natural Scenes Dataset runs the words together: prfangle, prfR2.
        if found := _WORDS.get("".join(words[start : start + count]).removeprefix("prf")):
            rest = (*words[:start], *words[start + count :])
            return Quantity(found[0], ((start, count) not in places, found[1]), rest)
    return None


def hemi_of(*names: str) -> Hemi | None:
    """Return the hemisphere in the first of `names` that gives one."""
    for name in names:
        stated = parse_name(name).get("hemi")
        words = [stated.lower()] if stated else _words(name)
        if len(hemis := {_HEMI_OF[word] for word in words if word in _HEMI_OF}) == 1:
            return hemis.pop()
    return None


def names_fsaverage(path: PurePath) -> bool:
    """Tell whether a file's name, or else one of its folders, places it on fsaverage."""
    space = parse_name(path.name).get("space") or path.as_posix()
    return bool(re.search(r"(?i)fsaverage(?![_-]?sym)", space))


def why_unread(path: PurePath) -> str | None:
    """Return why a file cannot be read, and what to do, if its name shows it."""
    text = path.as_posix().lower()
    reason = next((why for pattern, why in _UNREAD.items() if re.search(pattern, text)), None)
    space = parse_name(path.name).get("space", "fsnative")
    if reason or space.lower() in _OWN_SPACES or names_fsaverage(path):
        return reason
    return (
        f"They lie in the space {space}. Bring them to the participant's T1w, the participant's "
        "surfaces or fsaverage"
    )


def _words(name: str) -> list[str]:
    stem = _LABELS.sub("", _EXTENSION.sub("", name).lower())
    return re.findall(r"[a-z0-9]+", re.sub(r"[\^²]2?", "2", stem))

"""How other programs write positions in the visual field."""

from dataclasses import dataclass, replace

import numpy as np

from retinobids.core.errors import UsageError, suggestion
from retinobids.core.visual_field import wrap_deg
from retinobids.records.imported import MapSettings

Pair = tuple[str, str]
POLAR, CARTESIAN = ("angle", "eccentricity"), ("x", "y")
# NYU's angle_adj is in signed degrees clockwise from the top, whatever lies beside it.
ADJUSTED = ("angle_adj", "eccentricity")
_MERIDIANS_DEG = {"right": 0.0, "up": 90.0, "left": 180.0, "down": -90.0}


@dataclass(frozen=True)
class Convention:
    """A program's way to write positions.

    Attributes
    ----------
    zero_deg
        Where its angle 0 lies: 0 right, 90 up.
    may_be_unsigned
        Whether a right hemisphere may count from 0 to 180 into the left hemifield.
    eccentricity_deficit_deg
        What its export takes from each eccentricity.
    pairs
        The maps that give a position, in order of preference. Programs agree less about angles
        than about x and y.
    """

    name: str
    radians: bool = False
    zero_deg: float = 0.0
    clockwise: bool = False
    y_is_down: bool = False
    may_be_unsigned: bool = False
    in_pixels: bool = False
    eccentricity_deficit_deg: float = 0.0
    pairs: tuple[Pair, ...] = (CARTESIAN, POLAR, ADJUSTED)

    def angle_deg(self, angle: np.ndarray) -> np.ndarray:
        """Return `angle` in degrees anticlockwise from the right horizontal meridian."""
        degrees = np.degrees(angle) if self.radians else angle
        return wrap_deg(self.zero_deg + (-degrees if self.clockwise else degrees))

    def as_stated(self, settings: MapSettings) -> "Convention":
        """Return this convention with what the user says outright in its place."""
        unit, zero, direction = settings.angle_unit, settings.angle_zero, settings.angle_direction
        return replace(
            self,
            radians=unit == "radians" if unit else self.radians,
            zero_deg=_MERIDIANS_DEG[zero] if zero else self.zero_deg,
            clockwise=direction == "cw" if direction else self.clockwise,
        )


FROM_THE_TOP = Convention(
    "neuropythy",
    zero_deg=90,
    clockwise=True,
    may_be_unsigned=True,
    pairs=(ADJUSTED, CARTESIAN, POLAR),
)
CONVENTIONS = {
    convention.name: convention
    for convention in (
        Convention("retinobids", pairs=(POLAR, CARTESIAN, ADJUSTED)),
        FROM_THE_TOP,
        Convention("prfpy", radians=True),
        Convention("pyprf", radians=True),
        # vistasoft's y follows the rows of the stimulus that it was given, so both signs are met.
        Convention("mrvista", radians=True, clockwise=True, y_is_down=True),
        Convention("mrvista-up", radians=True),
        # vistasoft as prfanalyze and NYU run it. NYU flips y for the angle, but not in the y map.
        Convention("prfvista", radians=True, y_is_down=True),
        Convention("samsrf", eccentricity_deficit_deg=0.5),
        Convention("analyzeprf", in_pixels=True),
        Convention("deepretinotopy"),
    )
}
_ALIASES = {"prfanalyze": "prfvista", "nyu": "prfvista"}


def find_convention(name: str | None) -> Convention:
    """Return the convention that `--angle-convention` names; by default our own."""
    name = (name or "retinobids").lower()
    if name not in (*CONVENTIONS, *_ALIASES):
        remedy = suggestion(name, [*CONVENTIONS, *_ALIASES])
        raise UsageError("--angle-convention", f"{name!r} is unknown", remedy)
    return CONVENTIONS[_ALIASES.get(name, name)]

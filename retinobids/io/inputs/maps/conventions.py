"""How other programs write positions in the visual field."""

from dataclasses import dataclass

import numpy as np

from retinobids.core.errors import UsageError, suggestion
from retinobids.core.visual_field import wrap_deg


@dataclass(frozen=True)
class Convention:
    """A way to write polar angle, and the vertical coordinate.

    Attributes
    ----------
    zero_deg
        Where its angle 0 lies: 0 right, 90 up.
    may_be_unsigned
        Whether a right hemisphere may count from 0 to 180 into the left hemifield.
    """

    name: str
    radians: bool = False
    zero_deg: float = 0.0
    clockwise: bool = False
    y_is_down: bool = False
    may_be_unsigned: bool = False

    def angle_deg(self, angle: np.ndarray) -> np.ndarray:
        """Return `angle` in degrees anticlockwise from the right horizontal meridian."""
        degrees = np.degrees(angle) if self.radians else angle
        return wrap_deg(self.zero_deg + (-degrees if self.clockwise else degrees))


CONVENTIONS = {
    convention.name: convention
    for convention in (
        Convention("retinobids"),
        Convention("neuropythy", zero_deg=90, clockwise=True, may_be_unsigned=True),
        Convention("prfpy", radians=True),
        Convention("pyprf", radians=True),
        Convention("mrvista", radians=True, clockwise=True, y_is_down=True),
        # mrVista in its container, whose export flips y for the angle but not in the y map.
        Convention("prfvista", radians=True, y_is_down=True),
        Convention("samsrf"),
    )
}


def find_convention(name: str | None) -> Convention:
    """Return the convention that `--angle-convention` names; by default our own."""
    name = (name or "retinobids").lower()
    if name not in CONVENTIONS:
        raise UsageError(
            "--angle-convention", f"{name!r} is unknown", suggestion(name, CONVENTIONS)
        )
    return CONVENTIONS[name]

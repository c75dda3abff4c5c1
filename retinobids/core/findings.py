"""What a stage wants the user to know about a result that it could still produce."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """A warning (the result may be wrong) or a note (a choice was made for the user).

    Attributes
    ----------
    code
        A stable, hyphenated name for programs, such as ``heavy-motion``.
    message
        Whole sentences: what was seen, the likely cause, and the key or flag to change.
    """

    code: str
    message: str
    level: Literal["warning", "note"] = "warning"

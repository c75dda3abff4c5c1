"""What was shown. A run's stimulus is a tuple of blocks, which may follow or overlap each other.

Times count from the start of the first stored volume. Positions are as the participant sees them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from retinobids.core.visual_field import wrap_deg


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """A stimulus that travels the same path in every cycle.

    Attributes
    ----------
    period_s
        Between two visits of one point, the gap included.
    cycles
        None: until the run ends.
    gap_s
        Blank time at the end of each cycle.
    duty
        The stimulus's width as a share of its path. Phase analysis does not depend on it.
    """

    period_s: float
    onset_s: float
    cycles: float | None = None
    gap_s: float = 0.0
    duty: float = 0.25

    @property
    def end_s(self) -> float:
        """When the block stops."""
        return np.inf if self.cycles is None else self.onset_s + self.cycles * self.period_s

    @property
    def moving_share(self) -> float:
        """The share of each cycle in which the stimulus is on."""
        return 1 - self.gap_s / self.period_s


@dataclass(frozen=True, kw_only=True)
class Wedge(Sweep):
    """Wedges that rotate about fixation.

    Attributes
    ----------
    start_angle_deg
        The wedge's centre at onset: 0 right, 90 up.
    span_deg
        The arc that the wedge sweeps before it jumps back, such as 180 for one hemifield.
        None: it goes all the way round.
    eccentricity_deg
        Its inner and outer radius, if known.
    """

    direction: Literal["ccw", "cw"]
    start_angle_deg: float
    wedges: int = 1
    span_deg: float | None = None
    eccentricity_deg: tuple[float, float] | None = None

    @property
    def sense(self) -> int:
        """+1 if the angle grows with time, else -1."""
        return 1 if self.direction == "ccw" else -1

    @property
    def travel_deg(self) -> float:
        """The arc that one wedge covers in a cycle."""
        return self.span_deg or 360 / self.wedges

    def position_deg(self, progress: np.ndarray) -> np.ndarray:
        """Return the first wedge's polar angle when it has covered `progress` of its path."""
        return wrap_deg(self.start_angle_deg + self.sense * self.travel_deg * progress)


@dataclass(frozen=True, kw_only=True)
class Ring(Sweep):
    """A ring whose centre travels between the two radii of `eccentricity_deg`, inner first."""

    direction: Literal["expanding", "contracting"]
    eccentricity_deg: tuple[float, float]
    scale: Literal["log", "linear"]
    duty: float = 0.17

    @property
    def sense(self) -> int:
        """+1 if the radius grows with time, else -1."""
        return 1 if self.direction == "expanding" else -1

    def position_deg(self, progress: np.ndarray) -> np.ndarray:
        """Return the ring's radius when it has covered `progress` of its path."""
        inner, outer = self.eccentricity_deg
        outwards = progress if self.sense > 0 else 1 - progress
        if self.scale == "log":
            return inner * (outer / inner) ** outwards
        return inner + (outer - inner) * outwards


@dataclass(frozen=True, kw_only=True, eq=False)
class Apertures:
    """Any stimulus, as a movie of where it was.

    Attributes
    ----------
    frames
        (frames, rows, columns) in [0, 1], first row at the top, square pixels, centred on
        fixation. Frame k is shown from ``onset_s + k * frame_s``.
    width_deg
        From the left edge of the first column to the right edge of the last.
    """

    frames: np.ndarray
    width_deg: float
    frame_s: float
    onset_s: float = 0.0


Block = Wedge | Ring | Apertures
RunStimulus = tuple[Block, ...]


def sweeps_of(blocks: Iterable[Block]) -> list[Wedge | Ring]:
    """Return the periodic blocks, in order."""
    return [block for block in blocks if isinstance(block, Wedge | Ring)]

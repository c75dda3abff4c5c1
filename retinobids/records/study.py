"""A cohort's measurements beside what participants.tsv says of each person."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from retinobids.retinotopy.measurements.curves import CurveRow
from retinobids.retinotopy.measurements.result import Measurements


@dataclass(frozen=True, eq=False)
class Study:
    """Participants are keyed by their labels.

    Attributes
    ----------
    measurements
        Each person's summary, meridians and bins.
    columns
        Of participants.tsv, each without those whose value is missing.
    """

    measurements: Mapping[str, Measurements] = field(default_factory=dict)
    columns: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    curves: tuple[CurveRow, ...] = ()

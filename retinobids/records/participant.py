"""All that the participant level found, before it is measured, drawn and written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from retinobids.core.areas import Delineation, FlatPatch
from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.findings.finding import Finding
from retinobids.core.motion import RunMotion
from retinobids.core.volume import Volume
from retinobids.records.plan import Plan
from retinobids.retinotopy.distortion.result import Assessment
from retinobids.retinotopy.estimate import MapEstimate


@dataclass(frozen=True, eq=False)
class Prediction:
    """(n,) arrays on a hemisphere's vertices: NaN and label 0 outside V1 to V3."""

    angle_deg: np.ndarray
    eccentricity_deg: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class HemisphereAreas:
    """A hemisphere's flat patch and areas.

    Attributes
    ----------
    delineation
        Its labels are all 0 when the data support no area.
    halves, sessions
        Automatic delineations of the same parts of the data as in `HemisphereMaps`.
    replaced
        The automatic delineation, if the user's corrections took its place.
    """

    patch: FlatPatch
    delineation: Delineation
    halves: tuple[Delineation, Delineation] | None = None
    sessions: Mapping[str, Delineation] = field(default_factory=dict)
    replaced: Delineation | None = None

    @property
    def automatic_labels(self) -> np.ndarray:
        """The labels before any correction."""
        return (self.replaced or self.delineation).labels


@dataclass(frozen=True, eq=False, kw_only=True)
class ParticipantResult:
    """One participant.

    Attributes
    ----------
    maps, areas
        None and empty for a participant who has only a prediction from anatomy.
    reference
        A mean functional image placed in the T1w's scanner RAS, if there is one.
    distortion
        The assessment of what distortion correction changed, if it was done.
    findings
        Every stage's warnings and notes, in pipeline order.
    metrics
        Every stage's plain values for the quality file.
    """

    plan: Plan
    t1w: Volume | None
    cortices: Mapping[Hemi, Cortex]
    maps: MapEstimate | None
    areas: Mapping[Hemi, HemisphereAreas]
    prediction: Mapping[Hemi, Prediction] = field(default_factory=dict)
    motion: tuple[RunMotion, ...] = ()
    reference: Volume | None = None
    distortion: Assessment | None = None
    findings: tuple[Finding, ...] = ()
    metrics: Mapping[str, Any] = field(default_factory=dict)

    def adding(
        self, findings: Iterable[Finding], metrics: Mapping[str, Any] | None = None
    ) -> "ParticipantResult":
        """Return the result with one more stage's findings and figures."""
        figures = {**self.metrics, **(metrics or {})}
        return replace(self, findings=(*self.findings, *findings), metrics=figures)

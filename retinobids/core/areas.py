"""Visual areas, their borders, and the flat map that they are drawn on."""

from dataclasses import dataclass

import numpy as np

from retinobids.core.findings.finding import Finding
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap

# Label 0 is cortex outside every area.
AREA_LABELS = {"V1": 1, "V2v": 2, "V2d": 3, "V3v": 4, "V3d": 5, "hV4": 6, "V3A": 7}
BORDER_NAMES = ("V1/V2v", "V1/V2d", "V2v/V3v", "V2d/V3d", "V3v/hV4", "V3d/V3A")
# Okabe and Ito's palette, which colour-blind readers can tell apart.
AREA_COLOURS = {
    "V1": "#D55E00",
    "V2v": "#0072B2",
    "V2d": "#56B4E9",
    "V3v": "#009E73",
    "V3d": "#F0E442",
    "hV4": "#CC79A7",
    "V3A": "#E69F00",
}


@dataclass(frozen=True, eq=False)
class FlatPatch:
    """The occipital part of a hemisphere, laid flat.

    Attributes
    ----------
    mesh
        (p, 2) vertices in mm, seen from outside the brain, so that faces wind anticlockwise.
    indices
        (p,) the vertex of the hemisphere that each one is.
    """

    mesh: Mesh
    indices: np.ndarray


@dataclass(frozen=True, eq=False)
class Border:
    """An ordered line between two areas, from the fovea outwards.

    Attributes
    ----------
    flat_mm, position_mm
        (k, 2) on the flat patch, and (k, 3) on the mid-thickness surface.
    eccentricity_deg
        (k,) along the line.
    uncertainty_mm
        (k,) standard error across the line; NaN where the method gives none.
    """

    name: str
    flat_mm: np.ndarray
    position_mm: np.ndarray
    eccentricity_deg: np.ndarray
    uncertainty_mm: np.ndarray


@dataclass(frozen=True, eq=False)
class Delineation:
    """One hemisphere's areas. Arrays run over all its n vertices.

    Attributes
    ----------
    labels
        (n,) values of `AREA_LABELS`, or 0.
    borders
        Those that the data support, in the order of `BORDER_NAMES`.
    field_ratio
        (n,) visual field ratio, negative in V1 in both hemispheres; NaN without data
        and off the flat patch.
    probability
        (n, 8) of label 0 and of each area, if the method gives them.
    regularised
        The fitted model's maps inside the areas, if the method has a model.
    inferred
        (n,) true where a label rests on the model and on no local signal that agrees with it.
    edited
        Whether the labels are the user's corrections.
    """

    labels: np.ndarray
    borders: tuple[Border, ...]
    field_ratio: np.ndarray
    findings: tuple[Finding, ...] = ()
    probability: np.ndarray | None = None
    regularised: VisualFieldMap | None = None
    inferred: np.ndarray | None = None
    edited: bool = False

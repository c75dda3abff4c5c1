"""From each participant's borders to one hemisphere's atlas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from retinobids.atlas.borders.cohort import listed, match_cohort
from retinobids.atlas.borders.completion import align_and_complete
from retinobids.atlas.borders.frame import axis_crossings, foveal_origin
from retinobids.atlas.borders.outliers import distance_from_others_mm, outlying
from retinobids.atlas.borders.probability import area_probabilities
from retinobids.atlas.borders.result import BorderAtlas
from retinobids.atlas.borders.settings import BorderAtlasSettings
from retinobids.atlas.borders.shape_model import fit_shape_model
from retinobids.core.areas import Border
from retinobids.core.cortex import HEMI_NAMES, Hemi
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.group import BORDER_AXES_PARALLEL, BORDER_OUTLIER


def build_atlas(
    hemi: Hemi,
    borders: Mapping[str, Sequence[Border]],
    settings: BorderAtlasSettings,
    *,
    seed: int = 0,
) -> tuple[BorderAtlas | None, list[Finding]]:
    """Return the atlas of {participant: borders}, or None if too few can join it, and findings."""
    cohort, findings = match_cohort(borders, settings)
    if cohort is None:
        return None, _naming(hemi, findings)
    shapes = align_and_complete(cohort.points_mm)
    origins = foveal_origin(shapes)
    if settings.matching == "arc_length":
        crossings = axis_crossings(shapes)
        # One rule for everyone: mixing two kinds of origin would pass for a mode of variation.
        if parallel := list(compress(cohort.participants, np.isnan(crossings[:, 0]))):
            message = (
                f"The borders of V1 are nearly parallel, or meet away from the fovea, in "
                f"{listed(parallel)}, so all maps are aligned on V1's centre, not their crossing."
            )
            findings.append(BORDER_AXES_PARALLEL.found(message))
        else:
            origins = crossings[:, None, None]
    shapes = shapes - origins
    measured = np.isfinite(cohort.points_mm[..., 0])
    distance_mm = distance_from_others_mm(shapes, measured)
    is_outlier = outlying(shapes, distance_mm, outlier_z=settings.outlier_z)
    outliers = tuple(compress(cohort.participants, is_outlier))
    if outliers:
        message = (
            f"The borders of {listed(outliers)} lie unusually far from the others' (up to "
            f"{distance_mm.max():.1f} mm, against a median of {np.median(distance_mm):.1f} mm). "
            "They are in the atlas."
        )
        findings.append(BORDER_OUTLIER.found(message))
    model = fit_shape_model(shapes)
    findings = _naming(hemi, findings)
    names = cohort.border_names
    atlas = BorderAtlas(
        hemi=hemi,
        participants=cohort.participants,
        border_names=names,
        aligned_mm=np.where(measured[..., None], shapes, np.nan),
        eccentricity_deg=cohort.eccentricity_deg,
        hausdorff_mm=cohort.hausdorff_mm,
        model=model,
        probabilities=area_probabilities(model, names, grid_mm=settings.grid_mm, seed=seed),
        distance_mm=distance_mm,
        outliers=outliers,
        findings=tuple(findings),
    )
    return atlas, findings


def _naming(hemi: Hemi, findings: list[Finding]) -> list[Finding]:
    side = HEMI_NAMES[hemi].capitalize()
    return [
        replace(each, message=f"{side} hemisphere: {each.message}", hemi=hemi) for each in findings
    ]

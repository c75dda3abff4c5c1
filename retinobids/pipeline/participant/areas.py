"""Flat patches and areas for both hemispheres, and for each half and session of the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from retinobids.core.areas import Delineation
from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.areas import EDITED_LABELS
from retinobids.core.visual_field import VisualFieldMap
from retinobids.execution.threads import thread_map
from retinobids.io.derivatives.edits import Edit
from retinobids.records.participant import HemisphereAreas, ParticipantResult
from retinobids.retinotopy.areas.delineation import delineate, delineation_from_labels
from retinobids.retinotopy.areas.occipital import occipital_patch
from retinobids.retinotopy.areas.settings import AreaSettings
from retinobids.retinotopy.estimate import MapEstimate


def label_hemispheres(
    result: ParticipantResult,
    estimate: MapEstimate,
    settings: AreaSettings,
    edits: Mapping[Hemi, Edit],
    nprocs: int,
) -> dict[Hemi, HemisphereAreas]:
    """Return each hemisphere's areas; without any map, `check_maps` has said why there are none."""
    mapped = any(maps.visual_field.valid.any() for maps in estimate.hemispheres.values())

    def label(hemi: Hemi) -> HemisphereAreas:
        cortex, maps = result.cortices[hemi], estimate.hemispheres[hemi]
        patch = occipital_patch(cortex, maps.visual_field, settings)
        prior = result.prediction[hemi].labels if hemi in result.prediction else None

        def find(field: VisualFieldMap) -> Delineation:
            extent = estimate.eccentricity_range_deg
            return delineate(
                cortex, patch, field, settings, eccentricity_range_deg=extent, prior=prior
            )

        count = cortex.white.vertex_count
        blank = Delineation(np.zeros(count, np.uint8), (), np.full(count, np.nan))
        # A hemisphere that --maps-dir lacks was named when the maps were read.
        absent = estimate.method == "imported" and not maps.visual_field.valid.any()
        automatic = find(maps.visual_field) if mapped and not absent else blank
        areas = HemisphereAreas(patch=patch, delineation=automatic)
        if automatic.labels.any():
            halves = maps.halves and (find(maps.halves[0]), find(maps.halves[1]))
            sessions = {name: find(field) for name, field in maps.sessions.items()}
            areas = replace(areas, halves=halves, sessions=sessions)
        if hemi not in edits:
            return areas
        edit = edits[hemi]
        edited = delineation_from_labels(cortex, patch, maps.visual_field, edit.labels, settings)
        message = f"The areas of hemisphere {hemi} are your corrections, from {edit.files[0].name}."
        findings = (EDITED_LABELS.found(message, hemi=hemi), *edited.findings)
        return replace(areas, delineation=replace(edited, findings=findings), replaced=automatic)

    return dict(zip(result.cortices, thread_map(label, result.cortices, nprocs), strict=True))


def require_same_mesh(edits: Mapping[Hemi, Edit], cortices: Mapping[Hemi, Cortex]) -> None:
    """Refuse corrections that were drawn on another surface."""
    for hemi, edit in edits.items():
        count = cortices[hemi].white.vertex_count
        if len(edit.labels) != count:
            fault = f"was edited on a surface of {len(edit.labels):,} vertices, not {count:,}"
            remedy = "Use the earlier surfaces, or move the file away to label afresh."
            raise InputError(edit.files[0], fault, remedy)

"""A participant's maps: fitted to the runs, or imported."""

import numpy as np

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.dataset import HEMISPHERE_WITHOUT_MAPS
from retinobids.core.findings.finding import Finding
from retinobids.core.visual_field import VisualFieldMap
from retinobids.io.inputs.maps.conventions import find_convention
from retinobids.io.inputs.maps.values import read_field_map
from retinobids.pipeline.options import Options
from retinobids.records.plan import Plan


def load_maps(
    plan: Plan, cortices: dict[Hemi, Cortex], options: Options
) -> tuple[dict[Hemi, VisualFieldMap], list[Finding]]:
    """Return the imported maps of both hemispheres; one that has none is NaN throughout."""
    convention = find_convention(options.angle_convention)
    maps, findings = {}, []
    for hemi in HEMIS:
        count = cortices[hemi].white.vertex_count
        if hemi in plan.map_files:
            maps[hemi], remarks = read_field_map(plan.map_files[hemi], hemi, count, convention)
            findings += remarks
        else:
            maps[hemi] = VisualFieldMap(
                np.full(count, np.nan), np.full(count, np.nan), np.zeros(count)
            )
        if not maps[hemi].valid.any():
            message = f"--maps-dir holds no estimate for hemisphere {hemi}, so it gets no areas."
            findings.append(HEMISPHERE_WITHOUT_MAPS.found(message, hemi=hemi))
    if not any(field_map.valid.any() for field_map in maps.values()):
        raise InputError(
            options.maps_dir,
            f"the maps of sub-{plan.label} have no vertex with an angle, and an eccentricity and "
            "weight above 0",
            "Check how they were exported.",
        )
    return maps, findings

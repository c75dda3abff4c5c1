"""The model of the visual areas as JSON, both built in and within a cohort's template."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from retinobids.retinotopy.models.cortex import Area, CortexModel, Line

_POINT_COLUMNS = ["x_mm", "y_mm", "ideal_deg", "usual_deg", "eccentricity_deg"]


def model_as_json(model: CortexModel) -> dict[str, Any]:
    """Return all that defines `model`."""
    columns = [model.places_mm, model.ideal_deg, model.usual_deg, model.eccentricity_deg]
    return {
        "PointColumns": _POINT_COLUMNS,
        "Points": np.column_stack(columns).tolist(),
        "Lines": {name: asdict(line) for name, line in model.lines.items()},
        "Areas": {name: asdict(area) for name, area in model.areas.items()},
    }


def model_from_json(content: Mapping[str, Any]) -> CortexModel:
    """Undo `model_as_json`."""
    points = np.array(content["Points"], float).reshape(-1, len(_POINT_COLUMNS))
    lines = {name: Line(**line) for name, line in content["Lines"].items()}
    areas = {name: Area(**area) for name, area in content["Areas"].items()}
    return CortexModel(points[:, :2], points[:, 2], points[:, 3], points[:, 4], lines, areas)

"""Maps on the template's patch, parked on disk so that folds and cluster jobs can stream them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from retinobids.atlas.template.result import PatchMap


def park_maps(path: Path, maps: Sequence[PatchMap]) -> None:
    """Write maps of one patch to a ``.npz`` file; only the vertices with estimates take room."""
    values = np.array([[m.elevation_deg, m.eccentricity_deg, m.weight] for m in maps], np.float32)
    kept = (values[:, 2] > 0).any(axis=0)
    np.savez(path, kept=kept, values=values[..., kept])


def read_parked_maps(path: Path) -> list[PatchMap]:
    """Return what `park_maps` wrote."""
    with np.load(path) as file:
        kept, values = file["kept"], file["values"]
    whole = np.zeros((*values.shape[:2], len(kept)))
    whole[..., kept] = values
    return [PatchMap(*rows).where(rows[2] > 0) for rows in whole]

"""prfprepare hands prfanalyze only some vertices, and lists them in files of its own."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from retinobids.core.errors import InputError
from retinobids.io.formats.files import read_json, reading
from retinobids.io.inputs.entities import parse_name


def find_masks(path: Path, label: str) -> tuple[Path, ...]:
    """Return the lists for a map of prfanalyze, from a ``prfprepare`` folder above it."""
    entities = parse_name(path.name)
    root = next((p / "prfprepare" for p in path.parents if (p / "prfprepare").is_dir()), None)
    if root is None or "hemi" not in entities or not entities["extension"].startswith(".nii"):
        return ()
    options = [p / "options.json" for p in path.parents if p.is_relative_to(root.parent)]
    stated = [read_json(each).get("prfprepareAnalysis") for each in options if each.is_file()]
    number = next(filter(None, stated), None)
    return tuple(
        mask
        for mask in sorted(root.glob(f"analysis-*/sub-{label}/**/*_maskinfo.json"))
        if all(parse_name(mask.name).get(key) == entities.get(key) for key in ("ses", "hemi"))
        and (not number or mask.relative_to(root).parts[0] == f"analysis-{number:0>2}")
    )


def masked_vertices(masks: Sequence[Path], fitted: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return places in a map of `fitted` values, and their vertices, if the lists are for it."""
    by_folder: dict[Path, list[np.ndarray]] = {}
    for path in masks:
        content = read_json(path)
        vertices = content.get("roiIndFsnative", content.get("roiIndOrig"))
        with reading(path, "prfprepare's list of vertices", TypeError):
            pairs = np.array([content["roiIndBold"], vertices], int).reshape(2, -1)
        by_folder.setdefault(path.parent, []).append(pairs)
    lists = [np.unique(np.hstack(pairs), axis=1) for pairs in by_folder.values()]
    lists = [each for each in lists if np.array_equal(each[0], np.arange(fitted))]
    if any(not np.array_equal(each, lists[0]) for each in lists):
        remedy = "Put prfanalyze's options.json, which names its own, back beside the maps."
        raise InputError(masks[0], "several analyses of prfprepare fit the maps", remedy)
    return (lists[0][0], lists[0][1]) if lists else None

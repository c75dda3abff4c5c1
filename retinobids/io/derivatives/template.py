"""The template's files: maps on fsaverage for other programs, and the warp that we predict from."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from retinobids.atlas.template.patch import OccipitalPatch
from retinobids.atlas.template.placement import PlacedModel
from retinobids.atlas.template.result import ErrorRow, Space
from retinobids.atlas.template.template import Template
from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import Hemi
from retinobids.core.errors import InputError, MissingInputError
from retinobids.core.mesh import Mesh
from retinobids.io.formats.files import read_json, reading
from retinobids.io.formats.surfaces import read_surface
from retinobids.io.formats.writers import (
    write_json,
    write_labels,
    write_surface,
    write_table,
    write_vertex_map,
)
from retinobids.retinotopy.schira import SchiraModel
from retinobids.surface.spherical import SphereProjection

# Raised when the stored warp or model changes its meaning; `read_templates` then needs a migration.
TEMPLATE_FORMAT_VERSION = 1
TEMPLATE_FOLDER = "tpl-fsaverage"
ATLAS_DESCRIPTION = "atlas-retinobids_description.json"
_INDEX = "tpl-fsaverage_atlas-retinobids_desc-template_metrics.json"
_SPACE_ENTITIES: dict[Space, str] = {
    "L": "hemi-L",
    "R": "hemi-R",
    "sym": "hemi-L_space-fsaverageSym",
}
_ANGLE_CONVENTION = "(-180, 180]: 0 is the right horizontal meridian and 90 is straight up."


def write_template_maps(
    root: Path, hemi: Hemi, sphere: Mesh, template: Template, shares: np.ndarray | None
) -> None:
    """Write a hemisphere's sphere, the template on it, and the (n, 7) shares of each area."""
    density = f"{round(sphere.vertex_count / 1000)}k"
    shared = {"Density": {density: f"{sphere.vertex_count} vertices a hemisphere"}}
    stem = root / TEMPLATE_FOLDER / "anat" / f"{TEMPLATE_FOLDER}_hemi-{hemi}"
    write_surface(
        Path(f"{stem}_den-{density}_sphere.surf.gii"),
        sphere,
        hemi,
        kind="Spherical",
        sidecar=shared,
    )
    prefix = f"{stem}_atlas-retinobids_den-{density}"
    angle_deg, eccentricity_deg, labels = template.at(sphere.vertices).in_hemisphere(hemi)
    for desc, values, meaning in (
        ("polarangle", angle_deg, f"Polar angle in {_ANGLE_CONVENTION}"),
        ("eccentricity", eccentricity_deg, "Distance from fixation."),
    ):
        sidecar = {"Description": f"{meaning} NaN outside V1 to V3.", "Units": "degree"}
        path = Path(f"{prefix}_desc-{desc}_statmap.func.gii")
        write_vertex_map(path, values, hemi, sidecar | shared)
    sidecar = {"Description": "V1 to V3 of the registered model."}
    write_labels(Path(f"{prefix}_dseg.label.gii"), labels, hemi, sidecar | shared)
    if shares is not None:
        for name, values in zip(AREA_LABELS, shares.T, strict=True):
            sidecar = {"Description": f"Share of the participants whose own labels say {name}."}
            path = Path(f"{prefix}_label-{name}_probseg.func.gii")
            write_vertex_map(path, values, hemi, sidecar | shared)


def write_atlas_description(root: Path, participant_count: int) -> None:
    """Write the file that BIDS asks of every atlas."""
    description = {
        "Name": "retinobids",
        "Description": "Polar angle, eccentricity and areas of V1 to V3 from a cohort, after "
        "Benson et al. 2014, and the share of its participants with each area at each vertex.",
        "License": "That of the source dataset",
        "ReferencesAndLinks": ["https://doi.org/10.1371/journal.pcbi.1003538"],
        "SampleSize": participant_count,
        "Species": "Human",
    }
    write_json(root / ATLAS_DESCRIPTION, description)


def describe_borrowed_atlas(root: Path, template_dir: Path) -> None:
    """Describe the atlas that predictions come from, unless `root` has one of its own."""
    if not (root / ATLAS_DESCRIPTION).exists():
        fits = _read_index(template_dir)[1].get("Fits", {})
        everyone = {name for fit in fits.values() for name in fit["Participants"]}
        write_atlas_description(root, len(everyone))


def write_templates(
    root: Path, templates: Mapping[Space, Template], facts: Mapping[str, Any]
) -> None:
    """Write each space's patch before and after registration, and last the index of them."""
    folder, spaces = root / TEMPLATE_FOLDER / "anat", {}
    for space, template in templates.items():
        meshes = (template.patch.mesh, template.registered_mesh)
        for path, mesh in zip(_flat_files(folder, space), meshes, strict=True):
            write_surface(path, mesh, "R" if space == "R" else "L", kind="Flat")
        spaces[space] = {
            "Projection": asdict(template.patch.projection),
            "Model": asdict(template.placed.model),
            "Placement": template.placed.affine,
        }
    index = {"FormatVersion": TEMPLATE_FORMAT_VERSION, **facts, "Spaces": spaces}
    write_json(folder / _INDEX, index)


def write_errors(group_folder: Path, rows: Sequence[ErrorRow], labels: Sequence[str]) -> None:
    """Write the leave-one-out table of the participants with these `labels`."""
    meanings = {
        "absolute": "Median absolute error of the template built without the participant.",
        "signed": "Its median of predicted less observed; polar angle counts upwards.",
        "aggregate": "Median absolute error of the others' weighted mean.",
        "unregistered": "Median absolute error of the model as placed, before registration.",
        "split_half": "Median absolute difference between two halves of the participant's data.",
    }
    sidecar = {name: {"Description": text, "Units": "degree"} for name, text in meanings.items()}
    cohort: dict[str, Any] = {"Participants": [f"sub-{label}" for label in labels]}
    columns = [field.name for field in fields(ErrorRow)][:7]
    cells = (astuple(row)[:7] for row in rows)
    write_table(group_folder / "leave_one_out.tsv", columns, cells, sidecar | cohort)


def template_files(template_dir: Path) -> list[Path]:
    """Return the files that a prediction reads; raises if `template_dir` holds no template."""
    path, index = _read_index(template_dir)
    spaces = (space for space in _SPACE_ENTITIES if space in index["Spaces"])
    return [path, *(file for space in spaces for file in _flat_files(path.parent, space))]


def read_templates(template_dir: Path) -> dict[Space, Template]:
    """Return the templates in a group output, or in its ``tpl-fsaverage`` folder."""
    path, index = _read_index(template_dir)
    templates = {}
    for space in (space for space in _SPACE_ENTITIES if space in index["Spaces"]):
        before, after = (read_surface(file).mesh for file in _flat_files(path.parent, space))
        with reading(path, "a template", TypeError):
            if not np.array_equal(before.faces, after.faces):
                raise ValueError("its two flat meshes are not of one patch")
            entry = index["Spaces"][space]
            frame, linear = entry["Projection"]["frame"], entry["Projection"]["linear"]
            projection = SphereProjection(_matrix(frame, 3, 3), _matrix(linear, 2, 2))
            shape = entry["Model"] | {"widths_rad": tuple(entry["Model"]["widths_rad"])}
            placed = PlacedModel(SchiraModel(**shape), _matrix(entry["Placement"], 2, 3))
        patch = OccipitalPatch(Mesh(before.vertices[:, :2], before.faces), projection)
        templates[space] = Template(patch, after.vertices[:, :2], placed)
    return templates


def _read_index(template_dir: Path) -> tuple[Path, dict[str, Any]]:
    places = (template_dir / inner / _INDEX for inner in (f"{TEMPLATE_FOLDER}/anat", "anat", ""))
    path = next((place for place in places if place.is_file() or place.is_symlink()), None)
    if path is None:
        raise MissingInputError(
            template_dir,
            "it holds no template" if template_dir.is_dir() else "there is no such folder",
            "Give --template the output folder of a group level. That builds a template only "
            "from participants with a sphere.reg; its group.html says who had none.",
        )
    index = read_json(path)
    with reading(path, "a template", TypeError, AttributeError):
        version, _ = int(index["FormatVersion"]), index["Spaces"].keys()
    if version > TEMPLATE_FORMAT_VERSION:
        fault = f"it has format version {version}; this release reads {TEMPLATE_FORMAT_VERSION}"
        raise InputError(path, fault, "Upgrade retinobids.")
    return path, index


def _flat_files(folder: Path, space: Space) -> list[Path]:
    stem = f"{TEMPLATE_FOLDER}_{_SPACE_ENTITIES[space]}_atlas-retinobids"
    return [folder / f"{stem}_desc-{desc}_flat.surf.gii" for desc in ("anatomical", "registered")]


def _matrix(values: Any, rows: int, columns: int) -> np.ndarray:
    matrix = np.array(values, float).reshape(rows, columns)
    if not np.isfinite(matrix).all() or np.linalg.det(matrix[:, :rows]) == 0:
        raise ValueError("one of its matrices cannot be inverted")
    return matrix

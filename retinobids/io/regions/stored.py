"""The areas, maps and anatomy that a region is cut from, read from a participant's results."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlparse

import nibabel as nib
import numpy as np

from retinobids.core.areas import UNLABELLED
from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import InputError, MissingInputError
from retinobids.core.mesh import Mesh
from retinobids.core.progress import log
from retinobids.core.volume import Volume
from retinobids.io.derivatives.names import ATLAS
from retinobids.io.derivatives.stored import RERUN, StoredParticipant
from retinobids.io.formats.archives import read_archive
from retinobids.io.formats.checksums import checksum
from retinobids.io.formats.files import has_content, read_json, reading
from retinobids.io.formats.images import NIBABEL_FAULTS, read_header
from retinobids.io.formats.surfaces import read_vertex_data
from retinobids.io.formats.writers import sidecar_of
from retinobids.io.inputs.dataset import read_description
from retinobids.records.stages import Surfaces
from retinobids.volume.ribbon import grid_around

# The mean over the cortex, by Fischl and Dale (2000).
_USUAL_THICKNESS_MM = 2.5
_RAW_PREFIX = "bids:raw:"


def read_areas(stored: StoredParticipant, hemi: Hemi, maps: str) -> dict[str, np.ndarray]:
    """Return the (n,) mask of each area in the stored label tables, by its name."""
    paths = stored.paths
    files = [paths.extended_labels(hemi), paths.labels(hemi)]
    if maps == "predicted":
        files = [paths.anat(f"hemi-{hemi}_space-fsnative_{ATLAS}_dseg.label.gii")]
    areas: dict[str, tuple[str, np.ndarray]] = {}
    for path in filter(stored.holds, files):
        with reading(path, "labels", AttributeError, *NIBABEL_FAULTS, remedy=RERUN):
            image = nib.GiftiImage.from_filename(path)
            keys, names = image.darrays[0].data.ravel(), image.labeltable.get_labels_as_dict()
        # An editor may have respelt a name, so the later file's takes the earlier one's place.
        areas |= {name.lower(): (name, keys == key) for key, name in names.items() if name}
    return dict(area for lower, area in areas.items() if lower not in UNLABELLED)


def read_position(
    stored: StoredParticipant, hemi: Hemi, maps: str, quantity: str
) -> np.ndarray | None:
    """Return the ``polarangle`` or ``eccentricity`` of one kind of `maps`, if it was written."""
    if maps != "predicted":
        return stored.vertex_map(hemi, quantity + ("Regularised" if maps == "regularised" else ""))
    path = stored.paths.anat(f"hemi-{hemi}_space-fsnative_{ATLAS}_desc-{quantity}_statmap.func.gii")
    return read_vertex_data(path)[:, 0].astype(float) if stored.holds(path) else None


def map_names(stored: StoredParticipant) -> list[str]:
    """Return the names that `vertex_map` knows."""
    pattern = re.compile(r"func/.*_space-fsnative_desc-(\w+)_statmap\.func\.gii")
    found = filter(None, map(pattern.fullmatch, stored.provenance["Files"]))
    return sorted({match[1] for match in found})


def read_grey_matter(stored: StoredParticipant) -> tuple[dict[Hemi, Cortex], Volume]:
    """Return the white and pial surfaces, and the grid of the results in T1w space."""
    path = stored.paths.stage("surfaces")
    if path.is_file():
        surfaces: Surfaces = read_archive(path, stored.paths.root)
        return dict(surfaces.cortices), surfaces.grid or grid_around(surfaces.cortices)
    log.warning(
        "%s holds no white and pial surfaces, so the cortex is taken as %g mm thick. %s",
        *(stored.paths.folder, _USUAL_THICKNESS_MM, RERUN),
    )
    cortices = {}
    for hemi in HEMIS:
        mesh = stored.mesh(hemi)
        half_mm = mesh.vertex_normals * _USUAL_THICKNESS_MM / 2
        white = Mesh(mesh.vertices - half_mm, mesh.faces)
        cortices[hemi] = Cortex(hemi, white, mesh.vertices + half_mm)
    for volume in sorted(stored.paths.folder.glob("anat/*_space-T1w_*dseg.nii.gz")):
        header = read_header(volume)
        return cortices, Volume(np.zeros(header.shape, np.uint8), header.affine)
    return cortices, grid_around(cortices)


def t1w_uri(stored: StoredParticipant) -> str:
    """Return what the results name as their space: the T1w, if there was one."""
    return str(read_json(sidecar_of(stored.paths.midthickness("L"))).get("SpatialReference"))


def find_t1w(stored: StoredParticipant, near: Path, given: Path | None) -> Path:
    """Return the very T1w that the results lie on; a dataset that moved is sought from `near`."""
    uri = t1w_uri(stored)
    expected = stored.provenance["Inputs"].get(uri)
    if not uri.startswith((_RAW_PREFIX, "file:")):
        remedy = "Add a T1w to the dataset, and run the participant level again."
        raise MissingInputError(
            stored.paths.folder, "these results were made without a T1w", remedy
        )
    found = [given] if given else list(filter(has_content, _places(stored, uri, near)))
    for path in found:
        if expected in (None, checksum(path)):
            return path
    name, remedy = unquote(uri.removeprefix(_RAW_PREFIX)), "Name that image with --t1w."
    if found:
        raise InputError(found[0], f"it differs from the {name} that the results lie on", remedy)
    raise MissingInputError(name, "the results lie on this T1w, which is no longer there", remedy)


def _places(stored: StoredParticipant, uri: str, near: Path) -> Iterator[Path]:
    if not uri.startswith(_RAW_PREFIX):
        yield Path(unquote(urlparse(uri).path))
        return
    links = read_description(stored.paths.root).get("DatasetLinks")
    linked = links.get("raw") if isinstance(links, dict) else None
    roots = [Path(unquote(urlparse(str(linked)).path))] if linked else []
    for root in dict.fromkeys([*roots, *near.parents, *stored.paths.root.parents]):
        yield root / unquote(uri.removeprefix(_RAW_PREFIX))

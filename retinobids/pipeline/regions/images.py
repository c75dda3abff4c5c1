"""A region in an image or a run, whichever space that lies in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError, MissingInputError, NoMatchError
from retinobids.core.findings.finding import log_findings
from retinobids.core.progress import log
from retinobids.core.volume import Volume
from retinobids.io.derivatives.stored import StoredParticipant
from retinobids.io.formats.images import read_header
from retinobids.io.formats.surfaces import read_vertex_data
from retinobids.io.inputs.bundled import read_fsaverage5
from retinobids.io.inputs.entities import comparable, parse_name
from retinobids.io.inputs.fmriprep import FSAVERAGE_VERTICES
from retinobids.io.inputs.warps import find_warp, read_lookup
from retinobids.io.regions import files
from retinobids.io.regions.stored import find_t1w, read_grey_matter, t1w_uri
from retinobids.pipeline.regions.placement import register_image, stored_series, warn_if_misplaced
from retinobids.surface.resampling import SphereResampler
from retinobids.volume.grids import within
from retinobids.volume.ribbon import find_ribbon

Vertices = Mapping[Hemi, np.ndarray]
# Less of a region than this outside an image goes unremarked.
_MOST_UNSEEN_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class RegionInImage:
    """A region in one image or run.

    Attributes
    ----------
    mask
        1 and 0 on the image's grid; None for a run on the surface.
    about
        How the region was put there, as its sidecar says.
    """

    mask: Volume | None
    about: Mapping[str, Any]
    _source: object
    _series: Callable[[], np.ndarray]

    def timeseries(self) -> np.ndarray:
        """Return the mean of each stored volume over the voxels or vertices that hold a signal."""
        series = self._series()
        if series.ndim < 2 or series.shape[1] < 2:
            raise InputError(self._source, "it is no time series", "Give a run with --like.")
        live = np.isfinite(series).all(axis=1) & series.any(axis=1)
        if not live.any():
            remedy = "Check that the run covers this part of the brain."
            raise NoMatchError(self._source, "it holds no signal in the region", remedy)
        if not live.all():
            message = "%d of the region's %d series are zero or incomplete, and were left out."
            log.warning(message, np.sum(~live), len(live))
        return series[live].mean(axis=0, dtype=float)


def in_t1w(stored: StoredParticipant, vertices: Vertices) -> RegionInImage:
    """Return the region on the T1w's own grid."""
    mask = _painted(vertices, *read_grey_matter(stored), "the T1w")
    about = {"SpatialReference": t1w_uri(stored), "Voxels": _counted(mask, "the T1w")}
    return RegionInImage(mask, about, "the T1w", lambda: np.empty(0))


def in_image(
    stored: StoredParticipant,
    vertices: Vertices,
    path: Path,
    *,
    space: str | None,
    t1w: Path | None,
    use_field_maps: bool,
) -> RegionInImage:
    """Return the region in the image or run at `path`, which lies in `space` or as it is named."""
    named = parse_name(path.name)
    if comparable(label := named.get("sub", stored.label)) != comparable(stored.label):
        fault = f"it is named for sub-{label}, and the region is {stored.paths.subject}'s"
        raise InputError(path, fault, "Give an image of the same participant.")
    if path.suffix == ".gii":
        return _in_surface_run(stored, vertices, path, space or named.get("space", "fsnative"))
    header = read_header(path)
    log_findings(header.findings)
    grid = Volume(np.zeros(header.shape[:3], np.uint8), header.affine)
    cortices, t1w_grid = read_grey_matter(stored)
    is_stated = space is not None
    space = space or named.get("space") or _unnamed_space(stored, path, grid, t1w_grid)
    series: Callable[[np.ndarray], np.ndarray] = partial(stored_series, path)
    about: Mapping[str, Any]
    if space.lower() in ("t1w", "anat"):
        mask, about = _painted(vertices, cortices, grid, path), {"Placement": "as it lies"}
        if not is_stated and named.get("suffix") in ("bold", "boldref"):
            warn_if_misplaced(path, cortices, partial(find_t1w, stored, path, t1w))
    elif space.lower() == "raw":
        anatomy = find_t1w(stored, path, t1w)
        placed = register_image(path, anatomy, cortices, use_field_maps=use_field_maps)
        mask = _painted(vertices, placed.cortices, grid, path)
        series, about = placed.series, placed.about
    elif warp := find_warp(find_t1w(stored, path, t1w), space):
        own = _painted(vertices, cortices, t1w_grid, "the T1w")
        mask = read_lookup(warp, t1w_grid, grid).carried(own.data, np.uint8(0))
        about = {"Placement": "warped", "Transform": warp.transform.as_uri()}
    else:
        fault = f"it lies in {space}, and fMRIPrep's transform to that space is not beside the T1w"
        raise MissingInputError(path, fault, "Give an image in T1w space, or a raw one.")
    about = {"SpatialReference": path.as_uri(), "Voxels": _counted(mask, path), **about}
    return RegionInImage(mask, about, path, lambda: series(np.argwhere(mask.data)))


def _unnamed_space(stored: StoredParticipant, path: Path, grid: Volume, t1w_grid: Volume) -> str:
    if grid.shape != t1w_grid.shape or not np.allclose(grid.affine, t1w_grid.affine, atol=1e-3):
        return "raw"
    # Another scan may have the T1w's header, and the head elsewhere in it.
    is_another = "sub" in parse_name(path.name) and not t1w_uri(stored).endswith(quote(path.name))
    return "raw" if is_another and "desc" not in parse_name(path.name) else "T1w"


def _painted(
    vertices: Vertices, cortices: Mapping[Hemi, Cortex], grid: Volume, source: object
) -> Volume:
    wanted = {h: vertices.get(h, np.zeros(c.white.vertex_count, bool)) for h, c in cortices.items()}
    points_mm = np.vstack([cortices[h].midthickness.vertices[wanted[h]] for h in wanted])
    unseen = 1 - within(grid.to_voxel(points_mm), grid.shape, margin=-0.5).mean()
    if unseen == 1:
        fault = "the mask is empty, since the region lies outside this image"
        raise NoMatchError(source, fault, "Check its field of view, and --like-space.")
    if unseen > _MOST_UNSEEN_SHARE:
        log.warning("%.0f%% of the region lies outside %s.", 100 * unseen, source)
    return find_ribbon(grid, cortices, wanted).paint(wanted, np.uint8(0))


def _counted(mask: Volume, source: object) -> int:
    if not (count := int(np.count_nonzero(mask.data))):
        fault = "the mask is empty, since no voxel of this image is centred in the region"
        raise NoMatchError(source, fault, "Widen the region.")
    log.info("The mask has %s voxels.", f"{count:,}")
    return count


def _in_surface_run(
    stored: StoredParticipant, vertices: Vertices, path: Path, space: str
) -> RegionInImage:
    if space not in ("fsnative", *FSAVERAGE_VERTICES) or files.hemi_in_name(path) is None:
        fault = "its name gives no hemisphere of fsnative or fsaverage"
        raise InputError(path, fault, "Give a run named like hemi-L_space-fsnative, or a volume.")
    if space != "fsnative":
        vertices = {hemi: _on_fsaverage5(stored, hemi, inside) for hemi, inside in vertices.items()}
        log.info("The run is read at the vertices of fsaverage5, which every fsaverage mesh has.")

    def of(hemi: Hemi) -> np.ndarray:
        twin, inside = files.for_hemi(path, hemi), vertices[hemi]
        values = read_vertex_data(twin)
        counts = [len(inside)] if space == "fsnative" else FSAVERAGE_VERTICES.values()
        if len(values) not in counts:
            fault = f"it has {len(values):,} vertices, which do not fit {space}"
            raise InputError(twin, fault, "Give a run on the surfaces that the results lie on.")
        return values[np.flatnonzero(inside)]

    def series() -> np.ndarray:
        parts = [of(hemi) for hemi, inside in vertices.items() if inside.any()]
        if not parts:
            raise NoMatchError(path, "none of its vertices lies in the region", "Widen the region.")
        if len({part.shape[1] for part in parts}) > 1:
            raise InputError(path, "its hemispheres differ in length", "Make both again.")
        return np.vstack(parts)

    return RegionInImage(None, {"SpatialReference": path.as_uri()}, path, series)


def _on_fsaverage5(stored: StoredParticipant, hemi: Hemi, inside: np.ndarray) -> np.ndarray:
    sphere, points = stored.sphere(hemi), read_fsaverage5()[hemi].sphere
    if sphere is None or points is None:
        fault = "it holds no registration to fsaverage"
        raise MissingInputError(stored.paths.folder, fault, "Run the participant level again.")
    return SphereResampler.between(sphere, points).labels(inside)

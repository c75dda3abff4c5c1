"""A region of interest: on the surface, in an image, and saved."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from threadpoolctl import threadpool_limits

from retinobids import __version__
from retinobids.core.cortex import HEMI_NAMES, HEMIS, Hemi
from retinobids.core.errors import InputError, NoMatchError, SettingError, suggestion
from retinobids.core.findings.finding import log_findings
from retinobids.core.progress import log
from retinobids.core.settings import absolute_path
from retinobids.core.volume import Volume
from retinobids.io.derivatives.stored import (
    StoredParticipant,
    list_participants,
    load_participant,
)
from retinobids.io.formats.images import read_header
from retinobids.io.formats.surfaces import read_vertex_data
from retinobids.io.formats.writers import write_volume
from retinobids.io.inputs.dataset import require_folder
from retinobids.io.inputs.entities import comparable, parse_name
from retinobids.io.regions import files
from retinobids.io.regions.stored import find_t1w, read_grey_matter, t1w_uri
from retinobids.pipeline.regions.placement import Placed, register_image, stored_series
from retinobids.pipeline.regions.selection import select_vertices
from retinobids.records.regions import RegionCriteria, SurfaceRegion
from retinobids.volume.grids import within
from retinobids.volume.ribbon import find_ribbon

File = str | PathLike[str]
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


@dataclass(frozen=True, eq=False)
class Region(SurfaceRegion):
    """A participant's region: `vertices` and `surface_area_mm2` by hemisphere, and `criteria`."""

    stored: StoredParticipant

    def in_image(
        self,
        like: File | None = None,
        *,
        like_space: str | None = None,
        t1w: File | None = None,
        ignore_fieldmaps: bool = False,
    ) -> RegionInImage:
        """Return the region in the image or run `like`, by default the T1w.

        Parameters
        ----------
        like_space
            Where the image lies, if its name does not say: ``T1w``, or ``raw`` to register it.
        t1w
            The T1w that the results lie on, if it has moved.
        """
        path = None if like is None else absolute_path(str(like))
        if path is not None:
            self._require_own(path)
            if path.suffix == ".gii":
                return self._in_surface_run(path, like_space)
        cortices, grid = read_grey_matter(self.stored)
        placed = Placed(cortices, lambda voxels: np.empty(0), {"Placement": "as it lies"})
        if path is not None:
            header = read_header(path)
            log_findings(header.findings)
            own, grid = grid, Volume(np.zeros(header.shape[:3], np.uint8), header.affine)
            space = like_space or self._space_of(path, grid, own)
            if space.lower() in ("t1w", "anat"):
                placed = replace(placed, series=partial(stored_series, path))
            elif space.lower() == "raw":
                anatomy = find_t1w(self.stored, path, absolute_path(str(t1w)) if t1w else None)
                with threadpool_limits(1):
                    placed = register_image(
                        path, anatomy, cortices, use_field_maps=not ignore_fieldmaps
                    )
            else:
                remedy = "Give an image in T1w space, or a raw one."
                raise InputError(path, f"there is no way from the T1w to {space}", remedy)
        mask = self._mask(placed, grid, path or "the T1w")
        reference = path.as_uri() if path else t1w_uri(self.stored)
        about = {"SpatialReference": reference, "Voxels": int(mask.data.sum()), **placed.about}
        return RegionInImage(mask, about, path, lambda: placed.series(np.argwhere(mask.data)))

    def save(
        self,
        out: File | None = None,
        *,
        like: File | None = None,
        timeseries: File | None = None,
        force: bool = False,
        **placing: Any,
    ) -> list[Path]:
        """Write the region as the ending of `out` says, and its mean in the run `like`.

        Returns the files, each of which has a JSON sidecar. `placing` goes to `in_image`.
        """
        mask_path, labels = self._outputs(None if out is None else absolute_path(str(out)))
        table = None if timeseries is None else absolute_path(str(timeseries))
        wanted = [*labels.values(), *filter(None, (mask_path, table))]
        _check_request(wanted, like, mask_path, table)
        files.require_replaceable(wanted, force=force)
        about = self._about()
        writers: dict[Path, files.Writer] = {
            path: partial(
                files.write_surface_region,
                inside=self.vertices[hemi],
                hemi=hemi,
                name="+".join(self.criteria.areas),
                mesh=self.stored.mesh(hemi),
                subject=self.stored.paths.subject,
            )
            for hemi, path in labels.items()
        }
        if mask_path or table:
            placed = self.in_image(like, **placing)
            about |= placed.about
            if mask_path and placed.mask:
                writers[mask_path] = partial(write_volume, volume=placed.mask)
            if table:
                writers[table] = partial(files.write_timeseries, values=placed.timeseries())
                about["mean"] = {"Description": "The region's mean in each stored volume"}
        files.write_region_files(writers, about)
        log.info("Wrote %s", ", ".join(map(str, writers)))
        return list(writers)

    def _outputs(self, out: Path | None) -> tuple[Path | None, dict[Hemi, Path]]:
        """Return the mask's file, or else each hemisphere's."""
        if out is None:
            return None, {}
        ending = files.ending_of(out, files.MASK_ENDINGS + files.SURFACE_ENDINGS, "out")
        named, hemis = files.hemi_in_name(out), self.criteria.hemis
        if named and (named,) != hemis:
            fault = f"its name says the {HEMI_NAMES[named]} hemisphere, but the region is not that"
            raise SettingError("out", fault, "Choose the same hemisphere in both.")
        return (
            (out, {}) if ending in files.MASK_ENDINGS else (None, files.surface_files(out, hemis))
        )

    def _about(self) -> dict[str, Any]:
        return {
            "Description": f"Region of {self.stored.paths.subject}: {self.criteria}",
            "Type": "ROI",
            "Criteria": asdict(self.criteria),
            "SurfaceAreaMm2": {
                hemi: round(area, 1) for hemi, area in self.surface_area_mm2.items()
            },
            "Sources": [self.stored.paths.folder.as_uri()],
            "GeneratedBy": {"Name": "retinobids", "Version": __version__},
        }

    def _require_own(self, path: Path) -> None:
        label = parse_name(path.name).get("sub", self.stored.label)
        if comparable(label) != comparable(self.stored.label):
            fault = f"it is named for sub-{label}, and the region is {self.stored.paths.subject}'s"
            raise InputError(path, fault, "Give an image of the same participant.")

    def _space_of(self, path: Path, grid: Volume, t1w_grid: Volume) -> str:
        entities = parse_name(path.name)
        if "space" in entities:
            return entities["space"]
        same = grid.shape == t1w_grid.shape and np.allclose(grid.affine, t1w_grid.affine, atol=1e-3)
        # Another session's T1w may have the same header, and the head elsewhere in it.
        is_other = entities.get("suffix") == "T1w" and "sub" in entities
        is_other = is_other and not t1w_uri(self.stored).endswith(quote(path.name))
        return "T1w" if same and not is_other and entities.get("suffix") != "bold" else "raw"

    def _mask(self, placed: Placed, grid: Volume, source: object) -> Volume:
        wanted = {
            hemi: self.vertices.get(hemi, np.zeros(cortex.white.vertex_count, bool))
            for hemi, cortex in placed.cortices.items()
        }
        points_mm = np.vstack([placed.cortices[h].midthickness.vertices[wanted[h]] for h in wanted])
        unseen = 1 - within(grid.to_voxel(points_mm), grid.shape, margin=-0.5).mean()
        if unseen == 1:
            fault = "the mask is empty, since the region lies outside this image"
            raise NoMatchError(source, fault, "Check its field of view, and --like-space.")
        mask = find_ribbon(grid, placed.cortices, wanted).paint(wanted, np.uint8(0))
        if not mask.data.any():
            fault = "the mask is empty, since no voxel of this image is centred in the region"
            raise NoMatchError(source, fault, "Widen the region.")
        if unseen > _MOST_UNSEEN_SHARE:
            log.warning("%.0f%% of the region lies outside %s.", 100 * unseen, source)
        log.info("The mask has %s voxels.", f"{mask.data.sum():,}")
        return mask

    def _in_surface_run(self, path: Path, like_space: str | None) -> RegionInImage:
        space = like_space or parse_name(path.name).get("space", "fsnative")
        if space != "fsnative" or files.hemi_in_name(path) is None:
            fault = "its name does not give a hemisphere of the participant's own surface"
            raise InputError(path, fault, "Give a run named hemi-L_space-fsnative, or a volume.")

        def of(hemi: Hemi) -> np.ndarray:
            twin, inside = files.for_hemi(path, hemi), self.vertices[hemi]
            values = read_vertex_data(twin)
            if len(values) != len(inside):
                fault = f"it has {len(values):,} vertices, and the results {len(inside):,}"
                raise InputError(twin, fault, "Give a run on the same surfaces.")
            return values[inside]

        def series() -> np.ndarray:
            parts = [of(hemi) for hemi, inside in self.vertices.items() if inside.any()]
            if len({part.shape[1] for part in parts}) > 1:
                raise InputError(path, "its hemispheres differ in length", "Make both again.")
            return np.vstack(parts)

        return RegionInImage(None, {"SpatialReference": path.as_uri()}, path, series)


def open_participant(output_dir: Path, label: str) -> StoredParticipant:
    """Return a participant's results, or say whose there are."""
    known = list_participants(require_folder(output_dir, "OUTPUT_DIR"))
    if label not in known:
        raise NoMatchError(output_dir, f"it holds no sub-{label}", suggestion(label, known))
    return load_participant(output_dir, label)


def find_region(output_dir: Path, label: str, criteria: RegionCriteria) -> Region:
    """Return the part of a participant's cortex that meets `criteria`."""
    stored = open_participant(output_dir, label)
    found = select_vertices(stored, criteria)
    sizes = (
        f"{area:,.0f} mm² on the {HEMI_NAMES[h]}" for h, area in found.surface_area_mm2.items()
    )
    log.info("%s: %s.", criteria, " and ".join(sizes))
    if count := len(stored.quality["warnings"]):
        log.warning("These results came with %d warning(s): see %s.", count, stored.paths.report)
    return Region(criteria, found.vertices, found.surface_area_mm2, stored)


def hemis_for(out: Path | None) -> tuple[Hemi, ...]:
    """Return the hemisphere that a file's name gives, or else both."""
    named = files.hemi_in_name(out) if out else None
    return (named,) if named else HEMIS


def _check_request(
    wanted: list[Path], like: File | None, mask: Path | None, table: Path | None
) -> None:
    if not wanted:
        raise SettingError("out", "no file is asked for", "Give --out, --timeseries or both.")
    if table:
        files.ending_of(table, (".tsv",), "timeseries")
    if like is None:
        if table:
            raise SettingError("timeseries", "there is no run to read", "Name it with --like.")
        return
    image = absolute_path(str(like))
    if image.resolve() in (path.resolve() for path in wanted):
        raise SettingError("out", "it is the image of --like", "Give the region its own name.")
    if mask and image.suffix == ".gii":
        raise SettingError("like", "a surface has no grid for a mask", "End --out with .label.gii.")
    if not mask and not table:
        remedy = "End --out with .nii.gz for a mask, or add --timeseries."
        raise SettingError("like", "it has no effect on a surface label", remedy)
    if table and image.suffix != ".gii" and len(read_header(image).shape) < 4:
        raise InputError(image, "it holds one volume, and no time series", "Give a run.")

"""A region of interest: on the surface, in an image, and saved."""

from dataclasses import asdict, dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from retinobids import __version__
from retinobids.core.cortex import HEMI_NAMES, HEMIS, Hemi
from retinobids.core.errors import InputError, NoMatchError, SettingError, suggestion
from retinobids.core.progress import log
from retinobids.core.settings import absolute_path
from retinobids.io.derivatives.exports import export_label
from retinobids.io.derivatives.stored import (
    StoredParticipant,
    list_participants,
    load_participant,
)
from retinobids.io.formats.images import read_header
from retinobids.io.formats.writers import write_volume
from retinobids.io.inputs.dataset import require_folder
from retinobids.io.regions import files
from retinobids.io.regions.stored import read_grey_matter
from retinobids.pipeline.regions import images
from retinobids.pipeline.regions.images import RegionInImage
from retinobids.pipeline.regions.selection import select_vertices
from retinobids.records.regions import RegionCriteria, SurfaceRegion

File = str | PathLike[str]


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
            Where the image lies, if its name does not say: ``T1w``, a template, or ``raw``.
        t1w
            The T1w that the results lie on, if it has moved.
        """
        if like is None:
            return images.in_t1w(self.stored, self.vertices)
        with threadpool_limits(1):
            return images.in_image(
                self.stored,
                self.vertices,
                absolute_path(str(like)),
                space=like_space,
                t1w=absolute_path(str(t1w)) if t1w else None,
                use_field_maps=not ignore_fieldmaps,
            )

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
        writers = self._label_writers(labels)
        if mask_path or table:
            placed = self.in_image(like, **placing)
            about |= placed.about
            if mask_path and placed.mask:
                frame = "mni" if "Transform" in placed.about else "scanner"
                writers[mask_path] = partial(write_volume, volume=placed.mask, frame=frame)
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

    def _label_writers(self, labels: dict[Hemi, Path]) -> dict[Path, files.Writer]:
        name, subject = "+".join(self.criteria.areas), self.stored.paths.subject
        if any(path.suffix == ".label" for path in labels.values()):
            cortices, _ = read_grey_matter(self.stored)
            return {
                path: partial(
                    export_label, inside=self.vertices[h], cortex=cortices[h], subject=subject
                )
                for h, path in labels.items()
            }
        return {
            path: partial(files.write_gifti_region, inside=self.vertices[h], hemi=h, name=name)
            for h, path in labels.items()
        }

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

"""What will be read for one participant, and what will be done with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from retinobids.core.cortex import Hemi
from retinobids.core.findings.finding import Finding
from retinobids.records.sources import BidsFile, PreprocessedRun, SurfaceSource, TissueMaps
from retinobids.retinotopy.stimulus.blocks import RunStimulus


@dataclass(frozen=True, kw_only=True, eq=False)
class PlannedRun:
    """A run that the protocol describes.

    Attributes
    ----------
    name
        Its entities without the participant, such as ``ses-1_task-ring_run-01``.
    entities, metadata, sidecars
        As in `BidsFile`.
    shape
        From the header: (i, j, k, volumes), or (vertices, volumes) on a surface.
    echoes
        Every echo of a multi-echo run, shortest first; `path` is the first.
    """

    name: str
    session: str | None
    path: Path
    entities: Mapping[str, str]
    metadata: Mapping[str, Any]
    repetition_time_s: float
    stimulus: RunStimulus
    shape: tuple[int, ...] = ()
    sidecars: tuple[Path, ...] = ()
    echoes: tuple[BidsFile, ...] = ()
    preprocessed: PreprocessedRun | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """A participant's inputs, found and checked without reading any voxel.

    Attributes
    ----------
    source
        Where maps come from: raw runs, fMRIPrep's runs, imported maps, or nowhere.
    fieldmap_files
        Every image in the participant's ``fmap`` folders.
    map_files
        For each hemisphere, the imported maps by quantity.
    fsaverage_spheres
        For series on fsaverage: its own spheres, if the subjects folder has them.
    input_files
        Everything that is read, for provenance and reruns.
    """

    label: str
    dataset_name: str
    source: Literal["raw", "fmriprep", "maps", "none"]
    method: Literal["phase", "prf"] | None = None
    t1w: Path | None = None
    surfaces: SurfaceSource | None = None
    tissue_maps: TissueMaps | None = None
    runs: tuple[PlannedRun, ...] = ()
    fieldmap_files: tuple[BidsFile, ...] = ()
    map_files: Mapping[Hemi, Mapping[str, Path]] = field(default_factory=dict)
    fsaverage_spheres: Mapping[Hemi, Path] = field(default_factory=dict)
    input_files: tuple[Path, ...] = ()
    findings: tuple[Finding, ...] = ()

"""The Python API. These names stay as they are between releases; other modules may change.

Every function raises `RetinobidsError` for a fault that the user can mend, and logs its progress
to the ``retinobids`` logger.
"""

from dataclasses import replace
from os import PathLike
from typing import Any

from threadpoolctl import threadpool_limits

from retinobids.core.areas import AREA_LABELS, BORDER_NAMES, Border, Delineation, FlatPatch
from retinobids.core.cortex import Cortex
from retinobids.core.errors import RetinobidsError, UsageError, suggestion
from retinobids.core.findings.finding import Finding
from retinobids.core.mesh import Mesh
from retinobids.core.settings import declarations
from retinobids.core.visual_field import VisualFieldMap
from retinobids.io.config import load_settings
from retinobids.io.derivatives.stored import StoredParticipant, list_participants, load_participant
from retinobids.pipeline import levels
from retinobids.pipeline.options import Level, Options
from retinobids.pipeline.participant.analysis import analyse_participant
from retinobids.pipeline.participant.prediction import predict
from retinobids.pipeline.participant.surfaces import load_t1w
from retinobids.pipeline.planning.dataset import check_dataset
from retinobids.pipeline.planning.participant import plan_participant
from retinobids.records.participant import ParticipantResult
from retinobids.records.settings import Settings
from retinobids.records.stages import Prediction
from retinobids.retinotopy.areas.delineation import delineate
from retinobids.retinotopy.areas.occipital import occipital_patch

__all__ = [
    "AREA_LABELS",
    "BORDER_NAMES",
    "Border",
    "Cortex",
    "Delineation",
    "Finding",
    "FlatPatch",
    "Mesh",
    "ParticipantResult",
    "Prediction",
    "RetinobidsError",
    "Settings",
    "StoredParticipant",
    "VisualFieldMap",
    "analyse",
    "delineate",
    "list_participants",
    "load_participant",
    "occipital_patch",
    "predict",
    "run",
]

Folder = str | PathLike[str]


def run(bids_dir: Folder, output_dir: Folder, level: Level = "participant", **options: Any) -> None:
    """Do what the command does.

    `options` are its flags with underscores, such as ``fs_subjects_dir="subjects"``; labels are
    given as ``participant_labels=["01"]`` and ``session_labels``.
    """
    if level not in ("participant", "group"):
        raise UsageError(level, "this is no analysis level", "Use 'participant' or 'group'.")
    levels.run(_options(bids_dir, output_dir, options), level)


def analyse(
    bids_dir: Folder, participant: str, settings: Settings | None = None, **options: Any
) -> ParticipantResult:
    """Return one participant's surfaces, maps, areas and findings, and write nothing."""
    chosen = _options(bids_dir, ".", options | {"participant_labels": [participant]})
    (label,) = check_dataset(chosen)
    plan = plan_participant(chosen, label)
    if not isinstance(settings, Settings | None):
        raise UsageError("settings", f"cannot be {settings!r}", "Give an instance of Settings.")
    with threadpool_limits(1):
        result = analyse_participant(plan, settings or load_settings(chosen.config), chosen.nprocs)
    return replace(result, t1w=load_t1w(plan))


def _options(bids_dir: Folder, output_dir: Folder, given: dict[str, Any]) -> Options:
    known = declarations(Options)
    for name in given.keys() - known.keys():
        raise UsageError(name, "there is no such option", suggestion(name, known))
    values: dict[str, Any] = {"bids_dir": bids_dir, "output_dir": output_dir, **given}
    return Options(**values)

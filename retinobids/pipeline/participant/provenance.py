"""The record of what a participant's results were made from, which also says when to redo them."""

import hashlib
import json
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

import retinobids
from retinobids.io.derivatives.names import FORMAT_VERSION, ParticipantPaths
from retinobids.io.derivatives.template import template_files
from retinobids.io.formats.checksums import checksum, folder_checksums
from retinobids.io.formats.writers import plain
from retinobids.pipeline.options import Options
from retinobids.records.plan import Plan
from retinobids.records.settings import Settings
from retinobids.retinotopy.stimulus.blocks import Block

GROUP_SECTIONS = ("border_atlas", "template")
LIBRARIES = ("nibabel", "numba", "numpy", "scipy")


def describe_run(plan: Plan, settings: Settings, options: Options) -> dict[str, Any]:
    """Return all that the results depend on. It holds no date, so equal runs give equal files."""
    template = options.template
    record = {
        "FormatVersion": FORMAT_VERSION,
        "Version": retinobids.__version__,
        "Code": _code_digest(),
        "Libraries": {name: metadata.version(name) for name in LIBRARIES},
        "Options": {
            "source": plan.source,
            "method": plan.method,
            "angle_convention": options.angle_convention,
            "ignore": sorted(options.ignore),
            "random_seed": options.random_seed,
        },
        "Settings": {k: v for k, v in asdict(settings).items() if k not in GROUP_SECTIONS},
        "Stimuli": {run.name: [_block(block) for block in run.stimulus] for run in plan.runs},
        "Inputs": {source_uri(path, options.bids_dir): checksum(path) for path in plan.input_files},
        "Template": template and folder_checksums(template, template_files(template)),
    }
    return plain(record)


def is_current(record: dict[str, Any], stored: dict[str, Any], paths: ParticipantPaths) -> bool:
    """Return whether the `stored` provenance matches `record`, and its files are untouched."""
    if any(stored.get(key) != value for key, value in record.items()):
        return False
    files = [paths.folder / name for name in stored["Files"]]
    return paths.report.is_file() and folder_checksums(paths.folder, files) == stored["Files"]


def source_uri(path: Path, bids_dir: Path) -> str:
    """Return a BIDS URI for a file of the dataset, and a file URI for any other."""
    path, root = path.absolute(), bids_dir.resolve()
    if path.is_relative_to(root):
        return f"bids:raw:{quote(path.relative_to(root).as_posix())}"
    return path.as_uri()


@cache
def _code_digest() -> str:
    """Tell apart two checkouts of one version, whose results may differ."""
    package = Path(retinobids.__file__).parent
    return _digest(json.dumps(folder_checksums(package, package.rglob("*.py"))).encode())


def _block(block: Block) -> dict[str, Any]:
    values = {
        key: _digest(value.tobytes()) if isinstance(value, np.ndarray) else value
        for key, value in vars(block).items()
    }
    return {"stimulus": type(block).__name__.lower(), **values}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

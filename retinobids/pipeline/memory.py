"""How much memory a participant will need, from the headers of their runs."""

import math
from collections.abc import Sequence
from contextlib import suppress

from retinobids.core.errors import RetinobidsError
from retinobids.execution.threads import MAX_THREADS
from retinobids.io.formats.images import read_shape
from retinobids.io.inputs.dataset import files_of
from retinobids.io.inputs.fmriprep import find_fmriprep
from retinobids.pipeline.options import Options

Shape = tuple[int, ...]

# These leave room above the peaks in benchmarks/memory.py. The first is for the libraries, the
# surfaces and the report; the second for the runs that are held between passes.
BASE_BYTES, MOST_HELD_BYTES = 1.2e9, 0.4e9
# For the run that a thread works on: its template, and two copies of the series near the cortex.
BYTES_PER_VOXEL, BYTES_PER_VALUE = 200, 2
# GIFTI has no header to read alone, so series on a surface count as much as a long whole-head run.
SURFACE_SHAPE = (104, 104, 72, 420)


def run_shapes(options: Options, label: str) -> list[Shape]:
    """Return the shapes of a participant's BOLD runs, without indexing the dataset.

    Runs that the protocol does not pick count too. A file that cannot be read is left for the
    participant's own job to report.
    """
    roots = [options.bids_dir, find_fmriprep(options.bids_dir, options.fmriprep_dir)]
    paths = {path for root in roots if root for path in files_of(root, label, "func")}
    shapes = []
    for path in sorted(paths) if options.reads_runs else ():
        if path.name.endswith(("_bold.nii", "_bold.nii.gz")):
            with suppress(RetinobidsError):
                shapes.append(read_shape(path))
        elif ".func." in path.name and "hemi-L" in path.name:
            shapes.append(SURFACE_SHAPE)
    return shapes


def memory_bytes(shapes: Sequence[Shape], threads: int) -> int:
    """Return about the most that a participant with these runs takes."""
    working = sorted(
        BYTES_PER_VOXEL * math.prod(shape[:3]) + BYTES_PER_VALUE * math.prod(shape)
        for shape in shapes
    )
    sizes = [4 * math.prod(shape) for shape in shapes]
    held = min(sum(size for size in sizes if size <= MOST_HELD_BYTES), MOST_HELD_BYTES)
    return int(BASE_BYTES + held + sum(working[-min(threads, MAX_THREADS) :]))

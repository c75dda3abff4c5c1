"""From raw runs to series at the voxels near the cortex."""

from typing import TYPE_CHECKING

import numpy as np

from retinobids.core.series import RunSeries
from retinobids.core.transform import apply_affine
from retinobids.pipeline.prepared import PreparedRuns
from retinobids.pipeline.progress import stage
from retinobids.pipeline.raw_runs import read_raw_run
from retinobids.pipeline.run_groups import group_runs
from retinobids.pipeline.threads import thread_map
from retinobids.volume.coregistration import Anatomy, coregister, in_t1w
from retinobids.volume.cortex_voxels import cortex_voxels

if TYPE_CHECKING:
    pass


def prepare_raw_runs(plan, t1w, cortices, settings, options) -> PreparedRuns:
    """Realign the runs and register them with the anatomy."""
    with stage("Correcting head motion"):
        runs = thread_map(
            lambda run: read_raw_run(
                run,
                settings.alignment,
                slice_timing="slicetiming" not in options.ignore,
                keep=False,
            ),
            plan.runs,
            options.nprocs,
        )
        groups = group_runs(runs, [run.metadata.get("PhaseEncodingDirection") for run in plan.runs])
    with stage("Registering with the anatomy"):
        anatomy = Anatomy.of(t1w, cortices)
        found = [coregister(group.mean, anatomy) for group in groups]
    reference = in_t1w(groups[0].mean, found[0].matrix)
    units = cortex_voxels(reference.shape, reference.affine, cortices, settings.alignment)
    to_run = {n: m @ f.matrix for g, f in zip(groups, found) for n, m in g.to_run.items()}

    def series(index: int) -> RunSeries:
        sources = apply_affine(to_run[index], units.positions_mm)
        return runs[index].series(sources, np.ones(len(sources)), settings.alignment)

    return PreparedRuns(
        units=units,
        series=series,
        motion=tuple(r.motion for r in runs),
        reference=reference,
        findings=tuple(f for r in runs for f in r.findings),
    )

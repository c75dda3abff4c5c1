"""Accuracy, time and memory of the template, as Markdown tables.

    RETINOBIDS_TEST_DATA=DIR python benchmarks/template.py [measured] [cohort] [memory]

measured: both solvers on the 40,828 points of Benson et al. 2014, beside the authors' result.
cohort: the group level with leave-one-out on simulated people, at fsaverage's full density.
memory: the group level's peak memory for 20 and for 200 simulated people.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from nibabel.freesurfer import write_geometry
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from retinobids.atlas.template.placement import paper_placement
from retinobids.atlas.template.registration import register, residuals
from retinobids.atlas.template.settings import TemplateSettings
from retinobids.io.formats.tables import read_table
from retinobids.io.inputs.bundled import read_fsaverage5
from retinobids.surface.deformation import signed_areas
from retinobids.surface.subdivision import subdivide_cortex
from tests.support import benson
from tests.support.stored_cohort import store_cohort

PAPER = TemplateSettings(solver="simulation", placement="paper", model_stiffness=10)
# The group level runs in a process of its own, which reports its own peak memory.
GROUP_LEVEL = """
import re, sys
from retinobids.cli.main import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def measured(arguments):
    shared = Path(os.environ["RETINOBIDS_TEST_DATA"])
    maps = {name: benson.read_maps(shared, name) for name in ("pooled", "lh")}
    patch, pooled = benson.patch_and_map(maps["pooled"])
    left = benson.patch_and_map(maps["lh"])[1]
    register(patch, left, TemplateSettings(model_stiffness=0.01))  # Compiles the loops.
    header("Maps", "Registration", "Angle", "Eccentricity", "Vertices", "Folded", "CPU s")

    def report(maps_name, method, target, placed, positions, seconds=None):
        angle, eccentricity, count = residuals(placed.inverse(positions), target)
        folded = (
            signed_areas(positions, patch.faces) * signed_areas(patch.vertices, patch.faces) <= 0
        )
        share = folded[target.valid[patch.faces].all(axis=1)].mean()
        cells = (f"{angle:.2f}", f"{eccentricity:.3f}", count, f"{folded.sum()} ({share:.1%})")
        row(maps_name, method, *cells, "" if seconds is None else f"{seconds:.1f}")

    def timed(target, settings):
        start = time.process_time()
        found = register(patch, target, settings)
        return found.placed, found.positions, time.process_time() - start

    report("Pooled", "none", pooled, paper_placement(), patch.vertices)
    report("Pooled", "authors'", pooled, paper_placement(), maps["pooled"]["registered"])
    report("Pooled", "minimiser", pooled, *timed(pooled, TemplateSettings()))
    if not arguments.skip_simulation:
        report("Pooled", "simulation", pooled, *timed(pooled, PAPER))
    ours, theirs = timed(left, TemplateSettings()), (paper_placement(), maps["lh"]["registered"])
    for name, target in (("Left", left), ("Pooled, not in left", pooled.where(~left.valid))):
        report(name, "authors', of left", target, *theirs)
        report(name, "minimiser, of left", target, *ours)


def group_level(folder, nprocs, **template):
    """Return the wall seconds, CPU seconds and the main process's peak MB."""
    (folder / "bids").mkdir(exist_ok=True)
    (folder / "config.yaml").write_text(json.dumps({"template": template}))
    command = [sys.executable, "-c", GROUP_LEVEL, folder / "bids", folder / "out", "group"]
    command += ["--nprocs", str(nprocs), "--config", folder / "config.yaml"]
    before = os.times()
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    _, _, user_s, system_s, wall_s = np.subtract(os.times(), before)
    return wall_s, user_s + system_s, int(done.stdout.split()[-1]) / 1024


def cohort(arguments):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store_cohort(folder / "out", arguments.participants, subdivisions=2)
        surf = folder / "bids/derivatives/freesurfer/fsaverage/surf"
        surf.mkdir(parents=True)
        for hemi, cortex in read_fsaverage5().items():
            fine = subdivide_cortex(subdivide_cortex(cortex))
            write_geometry(surf / f"{hemi.lower()}h.sphere", fine.sphere, fine.white.faces)
        wall_s, cpu_s, _ = group_level(folder, arguments.nprocs)
        rows = read_table(folder / "out/group/leave_one_out.tsv")
    header(*rows[0])
    for each in (list(each.values()) for each in rows):
        row(*each[:2], *(f"{float(value):.2f}" for value in each[2:]))
    print(f"\n{arguments.participants} participants: {wall_s:.0f} s, {cpu_s:.0f} CPU s")


def memory(_):
    header("Participants", "Peak MB", "CPU s")
    for count in (20, 200):
        with tempfile.TemporaryDirectory() as name:
            store_cohort(Path(name) / "out", count, halves=False)
            _, cpu_s, peak_mb = group_level(Path(name), 1, max_folds=2)
        row(count, f"{peak_mb:.0f}", f"{cpu_s:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (measured, cohort, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--participants", type=int, default=19)
    parser.add_argument("--nprocs", type=int, default=2)
    parser.add_argument("--skip-simulation", action="store_true")
    chosen = parser.parse_args()
    with threadpool_limits(1):
        for name in chosen.parts:
            parts[name](chosen)

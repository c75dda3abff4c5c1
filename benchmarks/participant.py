"""Time by stage and peak memory of the participant level, beside the floor, in one run.

    python benchmarks/participant.py BIDS_DIR [--repeat-runs 10] [--cold] [-- FLAG ...]

The floor is what no tool can avoid: reading the inputs, and resampling each volume once with
SciPy's cubic spline, on as many threads. BIDS_DIR holds one participant, sub-01, with raw runs.
"""

import argparse
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage


def floor_seconds(bids_dir, nprocs):
    def resample(path):
        run = nib.load(path).get_fdata(dtype=np.float32)
        turn = [[1, 0.001, 0], [-0.001, 1, 0], [0, 0, 1]]
        for volume in np.moveaxis(run, 3, 0):
            ndimage.affine_transform(volume, turn, 0.3, order=3)

    start = time.perf_counter()
    for path in bids_dir.glob("sub-01/**/*_T1w.nii*"):
        nib.load(path).get_fdata(dtype=np.float32)
    for name in ("white", "pial"):
        for path in bids_dir.glob(f"derivatives/freesurfer/sub-01/surf/?h.{name}"):
            nib.freesurfer.read_geometry(path)
    with ThreadPoolExecutor(nprocs) as pool:
        list(pool.map(resample, bids_dir.glob("sub-01/**/*_bold.nii*")))
    return time.perf_counter() - start


def with_repeated_runs(bids_dir, folder, repeats):
    """Return a dataset of links in which every run stands `repeats` times."""
    shutil.copytree(bids_dir.resolve(), folder, copy_function=os.symlink)
    for path in list(folder.glob("sub-01/**/*_bold.*")):
        for number in range(1, repeats + 1):
            name = path.name.replace("_bold", f"_run-{number}_bold")
            path.with_name(name).symlink_to(path.resolve())
        path.unlink()
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("flags", nargs="*", help="for retinobids, after --")
    parser.add_argument("--nprocs", type=int, default=2)
    parser.add_argument("--repeat-runs", type=int, default=1)
    parser.add_argument("--cold", action="store_true", help="compile the loops afresh")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bids_dir, output_dir = arguments.bids_dir, Path(scratch) / "out"
        if arguments.repeat_runs > 1:
            bids_dir = with_repeated_runs(bids_dir, Path(scratch) / "bids", arguments.repeat_runs)
        command = [sys.executable, "-m", "retinobids", bids_dir, output_dir, "participant", "-v"]
        command += ["--nprocs", str(arguments.nprocs), *arguments.flags]
        cache = {"NUMBA_CACHE_DIR": f"{scratch}/numba"} if arguments.cold else {}
        start = time.perf_counter()
        done = subprocess.run(command, env=os.environ | cache, capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        floor_s = floor_seconds(bids_dir, arguments.nprocs)
        disk_bytes = sum(path.stat().st_size for path in output_dir.rglob("*") if path.is_file())

    stages = Counter()
    for name, took in re.findall(r"\] (.+) took ([\d.]+) s", done.stderr):
        stages[name] += float(took)
    print("| Stage | Seconds |\n|---|---|")
    for name, took in stages.items():
        print(f"| {name} | {took:.1f} |")
    print(f"| **Whole command**, with start-up and validation | **{seconds:.1f}** |")
    print(f"| Floor | {floor_s:.1f} |")
    print(
        f"\n{seconds / floor_s:.1f} times the floor; {used.ru_utime + used.ru_stime:.0f} CPU s; "
        f"{used.ru_maxrss / 2**20:.2f} GB at the peak; {disk_bytes / 1e6:.0f} MB written."
    )


if __name__ == "__main__":
    main()

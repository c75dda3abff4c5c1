"""The time of reruns after a correction or a changed setting, beside that of the first run.

    python benchmarks/rerun.py BIDS_DIR [--nprocs 2]

BIDS_DIR holds one participant, sub-01. Times are of the whole command.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.labels import read_labels
from retinobids.io.formats.writers import write_labels

CONFIGS = {
    "A measurement setting": "{measurements: {band_outer_deg: 6}}",
    "A setting of the areas": "{measurements: {band_outer_deg: 6}, areas: {patch_radius_mm: 65}}",
}


def seconds(command):
    """Return the elapsed and the CPU time of a command."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("--nprocs", default="2")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        paths, config = ParticipantPaths(Path(scratch) / "out", "01"), Path(scratch) / "config.yaml"
        command = [sys.executable, "-m", "retinobids", arguments.bids_dir, paths.root]
        command += ["participant", "--nprocs", arguments.nprocs]
        times = {"The first run": seconds(command), "Nothing": seconds(command)}
        labels = read_labels(paths.labels("L"))
        write_labels(paths.labels("L"), np.where(labels == labels.max(), 0, labels), "L")
        times["A corrected label"] = seconds(command)
        for name, text in CONFIGS.items():
            config.write_text(text)
            times[name] = seconds([*command, "--config", config])
    print("| What changed | Seconds | CPU s | Share of the first run |\n|---|---|---|---|")
    for name, (wall_s, cpu_s) in times.items():
        print(f"| {name} | {wall_s:.1f} | {cpu_s:.1f} | {wall_s / times['The first run'][0]:.2f} |")


if __name__ == "__main__":
    main()

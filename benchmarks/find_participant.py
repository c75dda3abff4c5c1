"""The time to find one participant in a large dataset, beside a pybids index of all of it.

    python benchmarks/find_participant.py [--participants 2000] [--no-baseline]

Each participant has a T1w and four runs with sidecars. Every measurement is made in a fresh
interpreter, so it includes starting Python and importing; child processes count too.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np

DIRECTIONS = {"wedgeccw": "ccw", "wedgecw": "cw", "ringexp": "expanding", "ringcon": "contracting"}
FIND = """
import sys, pathlib
from retinobids.pipeline.options import Options
from retinobids.pipeline.planning.dataset import check_dataset
from retinobids.pipeline.planning.participant import plan_participant
root = pathlib.Path(sys.argv[1])
options = Options(bids_dir=root, output_dir=root.parent / "out", participant_labels=("0001",),
                  skip_bids_validation={skip})
assert len(plan_participant(options, *check_dataset(options)).runs) == 4
"""
INDEX_ALL = """
import sys, bids
layout = bids.BIDSLayout(sys.argv[1], validate=False)
assert len(layout.get(subject="0001", suffix="bold", extension=".nii")) == 4
"""


def write_dataset(root, participants):
    (root / "code").mkdir(parents=True)
    description = {"Name": "Many participants", "BIDSVersion": "1.10.0"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    protocol = {
        "defaults": {"period_s": 8, "onset_s": 0, "start_angle_deg": 0, "scale": "log"},
        "runs": [
            {"match": {"task": task}, "direction": direction, "eccentricity_deg": [1, 8]}
            | {"stimulus": "wedge" if "wedge" in task else "ring"}
            for task, direction in DIRECTIONS.items()
        ],
    }
    (root / "code" / "retinobids.yaml").write_text(json.dumps(protocol))
    t1w, bold = (
        nib.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)).to_bytes()
        for shape in ((2, 2, 2), (2, 2, 2, 16))
    )
    names = [f"sub-{number:04d}" for number in range(1, participants + 1)]
    (root / "participants.tsv").write_text("\n".join(["participant_id", *names]))
    for name in names:
        for datatype in ("anat", "func"):
            (root / name / datatype).mkdir(parents=True)
        (root / name / "anat" / f"{name}_T1w.nii").write_bytes(t1w)
        for task in DIRECTIONS:
            path = root / name / "func" / f"{name}_task-{task}_bold.nii"
            path.write_bytes(bold)
            sidecar = {"TaskName": task, "RepetitionTime": 1}
            path.with_suffix(".json").write_text(json.dumps(sidecar))


def seconds(program, root):
    """Return the CPU and the elapsed time of a fresh interpreter."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([sys.executable, "-c", program, root], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cpu_s, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--participants", type=int, default=2000)
    parser.add_argument("--no-baseline", action="store_true", help="leave out the full index")
    arguments = parser.parse_args()
    print("| Task | Participants | CPU s | Elapsed s |\n|---|---|---|---|")
    for participants in (1, arguments.participants):
        tasks = {"Find and plan one": (FIND.format(skip=True), 3)}
        if participants > 1:
            tasks["The same, with BIDS validation"] = (FIND.format(skip=False), 3)
            if not arguments.no_baseline:
                tasks["pybids, indexing all"] = (INDEX_ALL, 1)
        with TemporaryDirectory() as scratch:
            root = Path(scratch) / "bids"
            write_dataset(root, participants)
            for name, (program, repeats) in tasks.items():
                cpu_s, elapsed_s = np.median([seconds(program, root) for _ in range(repeats)], 0)
                print(f"| {name} | {participants:,} | {cpu_s:.2f} | {elapsed_s:.2f} |", flush=True)


if __name__ == "__main__":
    main()

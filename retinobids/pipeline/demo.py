"""A simulated cohort, written as a BIDS dataset."""

from functools import partial
from pathlib import Path

import numpy as np

from retinobids.io.demo_dataset import DemoDataset
from retinobids.io.fsaverage5 import read_fsaverage5
from retinobids.pipeline.threads import thread_map
from retinobids.simulate.design import StudyDesign
from retinobids.simulate.head import build_head, simulate_t1w
from retinobids.simulate.person import simulate_person
from retinobids.simulate.scanner import Scanner


def write_demo_dataset(
    folder: Path,
    participants: int = 1,
    *,
    seed: int = 0,
    design: StudyDesign | None = None,
    nprocs: int = 1,
) -> DemoDataset:
    """Write `folder`/bids with participants 01, 02, ..., and their maps in `folder`/truth.

    A participant depends on the seed and their number alone, not on the cohort's size.
    """
    dataset, design = DemoDataset(Path(folder)), design or StudyDesign()
    labels = participant_labels(participants)
    thread_map(partial(_write_participant, dataset, design, seed), labels, nprocs)
    # Last, so that an interrupted dataset is not taken for a whole one.
    dataset.write_description(labels, design.runs)
    return dataset


def participant_labels(participants: int) -> list[str]:
    """Return the labels of a simulated cohort."""
    return [f"{number + 1:02d}" for number in range(participants)]


def _write_participant(dataset: DemoDataset, design: StudyDesign, seed: int, label: str) -> None:
    person_rng, t1w_rng, scanner_rng = np.random.default_rng([seed, int(label)]).spawn(3)
    person = simulate_person(
        read_fsaverage5(), person_rng, subdivisions=design.subdivisions, variation=design.variation
    )
    head = build_head(person.cortices, design.t1w_voxel_mm)
    dataset.write_anatomy(label, person, simulate_t1w(head, t1w_rng))
    scanner = Scanner(person, head, design, scanner_rng)
    poses = {"slab_affine": scanner.affine}
    for name, stimulus in design.runs.items():
        run, poses[f"motion_{name}"] = scanner.scan(stimulus)
        dataset.write_run(label, name, run, design.repetition_time_s, scanner.slice_times_s)
    dataset.write_truth(label, person, design.wedge_radii_deg[1], poses)

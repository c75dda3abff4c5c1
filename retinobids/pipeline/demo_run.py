"""The demo: simulate a study, run both levels, and compare the results with the truth."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from retinobids.core.cortex import HEMIS
from retinobids.core.errors import CannotCreateError
from retinobids.io.atomic import exclusive, staged_folder
from retinobids.io.demo_dataset import DemoDataset
from retinobids.io.files import read_json
from retinobids.io.stored import load_participant
from retinobids.io.writers import write_json
from retinobids.pipeline.demo import participant_labels, write_demo_dataset
from retinobids.pipeline.options import Options
from retinobids.pipeline.progress import log, stage
from retinobids.pipeline.run import run
from retinobids.simulate.bars import sweeping_bars
from retinobids.simulate.design import QUICK_DESIGN, StudyDesign
from retinobids.simulate.score import WHOLE_AREAS, Score, score

LEAST_FOR_GROUP = 3


@dataclass(frozen=True, kw_only=True)
class Study:
    """What decides the simulated data."""

    participants: int
    seed: int
    bars: bool
    quick: bool

    @property
    def design(self) -> StudyDesign:
        """Its stimuli and scans."""
        design = QUICK_DESIGN if self.quick else StudyDesign()
        if not self.bars:
            return design
        bars = (sweeping_bars(onset_s=8.0),)
        return replace(design, runs={f"task-bars_run-{run}": bars for run in (1, 2)})


def prepare_demo(folder: Path, study: Study, nprocs: int) -> DemoDataset:
    """Simulate `study` in `folder`, unless it is there already. Nothing is overwritten."""
    dataset, record = DemoDataset(folder), folder / "demo.json"
    with exclusive(folder, "bids"):
        if record.is_file() and read_json(record) == asdict(study) and dataset.bids_dir.is_dir():
            log.info("Using the dataset that is already in %s", dataset.bids_dir)
            return dataset
        for name in ("bids", "truth", "derivatives", record.name):
            if os.path.lexists(folder / name):
                fault = f"it already has {name!r}, which is not from a demo with these options"
                raise CannotCreateError(folder, fault, "Choose another folder, or delete this one.")
        with (
            stage(f"Simulating {study.participants} participants"),
            staged_folder(folder, "bids") as staging,
        ):
            write_demo_dataset(
                staging, study.participants, seed=study.seed, design=study.design, nprocs=nprocs
            )
            write_json(staging / record.name, asdict(study))
    return dataset


def analyse_demo(dataset: DemoDataset, study: Study, nprocs: int) -> str:
    """Run the analysis; return a table of its errors, and where to look."""
    output_dir = dataset.folder / "derivatives"
    options = Options(bids_dir=dataset.bids_dir, output_dir=output_dir, nprocs=nprocs)
    run(options, "participant")
    reports = [f"Open {output_dir / 'sub-01.html'} for one participant's maps and areas."]
    if study.participants >= LEAST_FOR_GROUP:
        run(options, "group")
        reports.append(f"Open {output_dir / 'group.html'} for the border atlas and the template.")
    else:
        reports.append(f"The group level was left out: it needs {LEAST_FOR_GROUP} participants.")

    lines = ["", "Against the simulated truth (median error in degrees, and Dice):"]
    lines.append(
        f"{'':8}{'angle':>6}{'eccentricity':>14}" + "".join(f"{a:>6}" for a in WHOLE_AREAS)
    )
    for label in participant_labels(study.participants):
        result = score_participant(dataset, output_dir, label)
        errors = f"{result.angle_error_deg:6.1f}{result.eccentricity_error_deg:14.2f}"
        lines.append(f"sub-{label:4}{errors}" + "".join(f"{d:6.2f}" for d in result.dice.values()))
    return "\n".join([*lines, "", *reports])


def score_participant(dataset: DemoDataset, output_dir: Path, label: str) -> Score:
    """Judge a participant's stored results, which must lie on the dataset's own surfaces."""
    truth, extent_deg = dataset.read_truth(label)
    stored = load_participant(output_dir, label)
    return score(
        [truth[hemi] for hemi in HEMIS],
        [stored.visual_field(hemi) for hemi in HEMIS],
        [stored.labels(hemi) for hemi in HEMIS],
        extent_deg,
    )

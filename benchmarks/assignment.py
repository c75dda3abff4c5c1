"""Errors of the voxel mixture model, beside the paper's assignment to the nearest vertex.

    python benchmarks/assignment.py PHANTOM [PHANTOM ...]

Each PHANTOM is a folder with bids/ and truth.npz, as phantom/make.py writes it.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from retinobids.core.visual_field import wrap_deg
from retinobids.pipeline.options import Options
from retinobids.pipeline.participant.mapping.phase import fit_phase_maps
from retinobids.pipeline.participant.runs.raw import prepare_raw_runs
from retinobids.pipeline.participant.surfaces import load_cortices, load_t1w
from retinobids.pipeline.planning.participant import plan_participant
from retinobids.records.settings import Settings


def scores(estimate, truth):
    area, angle_deg, eccentricity_deg = (
        np.r_[truth[f"lh_{key}"], truth[f"rh_{key}"]] for key in ("area", "angle", "eccentricity")
    )
    found = {
        name: np.concatenate([getattr(m.visual_field, name) for m in estimate.hemispheres.values()])
        for name in ("angle_deg", "eccentricity_deg", "weight")
    }
    judged = (area > 0) & (area <= 5) & (eccentricity_deg >= 1)
    judged &= eccentricity_deg <= 0.8 * truth["extent"]
    errors = wrap_deg(found["angle_deg"] - angle_deg), found["eccentricity_deg"] - eccentricity_deg
    angle, eccentricity = np.median(np.nan_to_num(np.abs(errors), nan=180)[:, judged], axis=1)
    leak = np.count_nonzero(found["weight"][area == 0]) / np.count_nonzero(area)
    return f"{angle:.1f}°", f"{eccentricity:.2f}°", f"{leak:.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("phantoms", type=Path, nargs="+")
    print(
        "| Phantom | Angle, mixture (nearest) | Eccentricity | Silent cortex |\n" + "|---" * 4 + "|"
    )
    for folder in parser.parse_args().phantoms:
        options, usual = Options(bids_dir=folder / "bids", output_dir=folder / "unused"), Settings()
        plan = plan_participant(options, "01")
        t1w = load_t1w(plan)
        cortices, _ = load_cortices(plan, t1w)
        prepared = prepare_raw_runs(plan, t1w, cortices, usual.alignment, usual.distortion, 1)
        papers = replace(usual, phase=replace(usual.phase, assignment="nearest"))
        truth = np.load(folder / "truth.npz")
        both = [
            scores(fit_phase_maps(plan, prepared, cortices, settings.phase, 1), truth)
            for settings in (usual, papers)
        ]
        cells = [f"{mixture} ({nearest})" for mixture, nearest in zip(*both, strict=True)]
        print(f"| {' | '.join([folder.name, *cells])} |")


if __name__ == "__main__":
    main()

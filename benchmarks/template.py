"""Accuracy, time and memory of the group level's template.

    python -m benchmarks.template WORK_DIR [PART ...] [--data FOLDER]

FOLDER holds `phantom/` and `data/`.
"""

import json
import time

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.labelling import PEOPLE
from benchmarks.workspace import print_table, run_parts
from retinobids.atlas.template.placement import drawn_placement, paper_placement
from retinobids.atlas.template.registration import register, residuals
from retinobids.atlas.template.settings import TemplateSettings
from retinobids.core.cortex import FREESURFER_HEMIS
from retinobids.io.formats.tables import read_table
from retinobids.io.inputs.bundled import read_cortex_model
from retinobids.surface.deformation import signed_areas
from tests.support import benson
from tests.support.stored_cohort import store_cohort

PAPER = TemplateSettings(solver="simulation", placement="paper", model_stiffness=10)
HEADING = ["Maps", "Registration", "Angle", "Eccentricity", "Vertices", "Folded", "CPU s"]


def fit_cells(patch, target, placed, positions):
    found = placed.inverse(positions)
    angle, eccentricity, count = residuals(found, target, found.in_v1_to_v3)
    folded = signed_areas(positions, patch.faces) * signed_areas(patch.vertices, patch.faces) <= 0
    return [f"{angle:.2f}", eccentricity, count, folded.sum()]


def timed(patch, target, placed, settings):
    start = time.process_time()
    with threadpool_limits(1):
        positions = register(patch, target, placed, settings).positions
    return positions, f"{time.process_time() - start:.1f}"


def measured(workspace):
    """Measured: the 40,828 points of Benson et al., beside the authors' own registration."""
    maps = {name: benson.read_maps(workspace.data, name) for name in ("pooled", "lh")}
    flat, pooled = benson.patch_and_map(maps["pooled"])
    chart = benson.patch_and_map(maps["pooled"], on_chart=True)[0]
    left = benson.patch_and_map(maps["lh"])[1]
    drawn, unseen = drawn_placement(read_cortex_model()), pooled.where(~left.valid)
    timed(chart, left, drawn, TemplateSettings(model_stiffness=0.01))  # Compiles the loops.

    rows = []
    for name, source, fitted, scored in (
        ("Pooled", "pooled", pooled, pooled),
        ("Left, scored where only the pooled have data", "lh", left, unseen),
    ):
        theirs = fit_cells(flat, scored, paper_placement(), maps[source]["registered"])
        positions, cpu_s = timed(chart, fitted, drawn, TemplateSettings())
        rows += [
            [name, "none", *fit_cells(chart, scored, drawn, chart.vertices), ""],
            [name, "the authors'", *theirs, ""],
            [name, "ours", *fit_cells(chart, scored, drawn, positions), cpu_s],
        ]
    print_table(HEADING, rows)


def simulation(workspace):
    """Measured: the same points, by the paper's own model and its whole schedule."""
    flat, pooled = benson.patch_and_map(benson.read_maps(workspace.data, "pooled"))
    positions, cpu_s = timed(flat, pooled, paper_placement(), PAPER)
    cells = fit_cells(flat, pooled, paper_placement(), positions)
    print_table(HEADING, [["Pooled", "simulation", *cells, cpu_s]])


def group_level(workspace, case):
    """Run both levels on imported maps, and print the group level's cost and warnings."""
    workspace.run(case)
    cost = workspace.run(case, level="group")
    quality = json.loads((case / "out/group/desc-quality_metrics.json").read_text())
    print(f"\n{cost['seconds']:.0f} s, {cost['cpu_s']:.0f} CPU s, {cost['peak_gb']:.2f} GB")
    print("Warnings:", " ".join(quality["warnings"]) or "none")


def cohort(workspace):
    """Simulated: Benson's Table 1 and Corouge's modes, for 19 people with NYU's maps warped."""
    case = workspace.maps("people-sphere", "people", **PEOPLE["sphere"])
    group_level(workspace, case)
    for name in ("leave_one_out", "hemi-L_borders_variance", "hemi-R_borders_variance"):
        rows = read_table(case / f"out/group/{name}.tsv")[:8]
        print_table(list(rows[0]), (row.values() for row in rows))


def nyu(workspace):
    """Measured: the template of NYU's two group maps, against Wang's atlas."""
    case = workspace.maps("nyu", "nyu")
    group_level(workspace, case)

    def row(hemi):
        image = nib.load(next(case.glob(f"out/tpl-fsaverage/anat/*hemi-{hemi}*_dseg.label.gii")))
        names = image.labeltable.get_labels_as_dict()
        found = np.array([names[key] for key in image.agg_data()])
        # The first vertices of fsaverage are those of fsaverage5.
        reference = np.load(case / "reference-median.npz")[FREESURFER_HEMIS[hemi]][: len(found)]
        return [hemi, *list(workspace.tool("maps").dice(found, reference).values())[:5]]

    print_table(["Hemisphere", "V1", "V2", "V3", "hV4", "V3A"], map(row, FREESURFER_HEMIS))


def memory(workspace):
    """Simulated: the group level's peak memory on fsaverage5 meshes, with two folds."""

    def row(count):
        case = workspace.folder / f"stored-{count}"
        if not (case / "bids").exists():
            store_cohort(case / "out", count, halves=False)
            (case / "config.yaml").write_text("template: {max_folds: 2}")
            (case / "bids").mkdir()
        cost = workspace.run(case, "--config", case / "config.yaml", level="group")
        return [count, f"{cost['peak_gb']:.2f}", f"{cost['cpu_s']:.0f}"]

    print_table(["Participants", "Peak GB", "CPU s"], map(row, (20, 200)))


if __name__ == "__main__":
    run_parts(__doc__, measured, simulation, cohort, nyu, memory)

"""Accuracy, time and memory of the surfaces built from a T1w, as Markdown tables.

    RETINOBIDS_TEST_DATA=DIR python benchmarks/anatomy.py [--only CASE ...] [--head T1W ...]

Subject S1 is spoilt in several ways and compared with its FreeSurfer surfaces inside the drawn
V1-V3. The baseline is what anatomy gives without a segmentation: the MNI template's surfaces,
placed by the same affine registration. Other heads have no reference, so only their own metrics
are shown. Each case runs in a new process, so that its peak memory is its own.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from nibabel.affines import apply_affine

from retinobids.api import occipital_patch
from retinobids.core.cortex import Cortex
from retinobids.core.mesh import Mesh
from retinobids.core.volume import Volume
from retinobids.io.formats.images import read_volume
from retinobids.io.inputs.bundled import read_brain_template, read_mni_volume
from retinobids.pipeline.participant.surfaces import build_cortices
from retinobids.retinotopy.areas.settings import AreaSettings
from retinobids.surface.extraction import euler_characteristic
from retinobids.volume.segmentation.placement import place_template
from retinobids.volume.segmentation.settings import SegmentationSettings
from tests.support import heads

BASELINE = "baseline"
WITH_MAPS = "bias+noise,maps"
TEMPLATE = "MNI152 2009a"


def timed_build(t1w, nprocs, tissue_maps=None):
    wall, cpu = time.perf_counter(), time.process_time()
    built = build_cortices(t1w, tissue_maps, SegmentationSettings(), nprocs)
    cortices, findings, metrics = built.cortices, built.findings, built.metrics
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cost = {
        "Warnings": sum(finding.level == "warning" for finding in findings),
        "Wall s": f"{time.perf_counter() - wall:.0f}",
        "CPU s": f"{time.process_time() - cpu:.0f}",
        "Peak GB": f"{peak_gb:.1f}",
    }
    return cortices, metrics, cost


def soundness(cortices):
    flats = [occipital_patch(cortex, None, AreaSettings()).mesh for cortex in cortices.values()]
    meshes = flats + [cortex.white for cortex in cortices.values()]
    return {
        "Discs": "yes" if all(euler_characteristic(mesh) == 1 for mesh in meshes) else "NO",
        "Flipped": sum(int((flat.face_area_vectors()[:, 2] <= 0).sum()) for flat in flats),
    }


def accuracy(cortices, folder, matrix):
    """Return the worse hemisphere's figures."""
    rows = []
    for hemi, cortex in cortices.items():
        white, middle, drawn = heads.freesurfer_surfaces(folder, hemi, matrix)
        ours = cortex.midthickness.vertices
        gaps = (
            heads.distances_mm(white.vertices[drawn], cortex.white),
            heads.distances_mm(middle.vertices[drawn], cortex.midthickness),
            heads.distances_mm(ours[drawn[cKDTree(middle.vertices).query(ours)[1]]], middle),
        )
        bridged, _ = heads.bridged_and_torn(middle, drawn, cortex.midthickness)
        rows.append([*np.ravel([np.percentile(gap, [50, 90]) for gap in gaps]), 100 * bridged])
    worst = np.max(rows, axis=0)
    names = ("White mm", "Middle mm", "Middle, reverse mm")
    row = {name: "{:.2f} / {:.2f}".format(*worst[2 * i :]) for i, name in enumerate(names)}
    return row | {"Bridged %": f"{worst[-1]:.1f}"}


def thresholded_maps(t1w, folder, scratch):
    """Stand in for fMRIPrep's tissue maps, by thresholds on the clean and stripped image."""
    brain = heads.spoilt_s1("stripped", t1w, folder)[0].data / heads.S1_WHITE_INTENSITY
    white = np.clip((brain - 0.75) / 0.2, 0, 1)
    grey = np.clip((brain - 0.35) / 0.25, 0, 1) - white
    return heads.write_tissue_maps(scratch, Volume(grey, t1w.affine), Volume(white, t1w.affine))


def s1_row(case, folder, nprocs):
    t1w = read_volume(folder / "T1w.nii.gz")
    if case == BASELINE:
        matrix = place_template(t1w, read_brain_template()).matrix
        cortices = {
            hemi: Cortex(
                hemi,
                Mesh(apply_affine(matrix, cortex.white.vertices), cortex.white.faces),
                apply_affine(matrix, cortex.pial_mm),
            )
            for hemi, cortex in timed_build(read_mni_volume("t1"), nprocs)[0].items()
        }
        return {"T1w": "baseline: the template's surfaces", **accuracy(cortices, folder, None)}
    with tempfile.TemporaryDirectory() as scratch:
        maps = thresholded_maps(t1w, folder, Path(scratch)) if case == WITH_MAPS else None
        t1w, matrix = heads.spoilt_s1(case.removesuffix(",maps"), t1w, folder)
        cortices, _, cost = timed_build(t1w, nprocs, maps)
    return {"T1w": case, **accuracy(cortices, folder, matrix), **soundness(cortices), **cost}


def head_row(path, nprocs):
    t1w = read_mni_volume("t1") if path is None else read_volume(path)
    cortices, metrics, cost = timed_build(t1w, nprocs)
    row = {
        "Head": TEMPLATE if path is None else path.name,
        "Bias %": f"{metrics['bias_percent']:.0f}",
    }
    for title, name, form in (
        ("Area mm2", "area_mm2", ".0f"),
        ("Thickness mm", "thickness_mm", ".1f"),
        ("Repaired %", "repaired_percent", ".2f"),
    ):
        row[f"{title}, L / R"] = " / ".join(format(metrics[f"{name}_{h}"], form) for h in "LR")
    return row | soundness(cortices) | cost


def print_table(function, jobs):
    columns = None
    for job in jobs:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row = pool.submit(function, *job).result()
        if columns is None:
            columns = list(row)
            print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
        print("| " + " | ".join(str(row.get(name, "")) for name in columns) + " |", flush=True)


def main():
    cases = [*heads.S1_CASES, WITH_MAPS, BASELINE]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=os.environ.get("RETINOBIDS_TEST_DATA"))
    parser.add_argument("--only", nargs="*", choices=cases, default=cases, metavar="CASE")
    parser.add_argument("--head", nargs="*", type=Path, help="other T1w files; adds the template")
    parser.add_argument("--nprocs", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.only and arguments.data is None:
        parser.error("give --data or RETINOBIDS_TEST_DATA: the folder that holds data/s1")
    print_table(s1_row, [(c, arguments.data / "data/s1", arguments.nprocs) for c in arguments.only])
    if arguments.head is not None:
        print_table(head_row, [(path, arguments.nprocs) for path in [None, *arguments.head]])


if __name__ == "__main__":
    main()

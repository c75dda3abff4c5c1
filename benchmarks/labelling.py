"""Both labelling methods, on phantoms and on measured maps.

    python -m benchmarks.labelling WORK_DIR --data FOLDER [--cases NAME ...]

FOLDER holds `phantom/` and `data/`. Each phantom is made and run through the command once, and
kept in WORK_DIR; the stored maps are then labelled by each method. The phantom's head is real and
its responses are simulated. A wavy case replaces its retinotopy by one with uneven borders.
"""

import argparse
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from retinobids.core.cortex import HEMIS, Cortex
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import elevation_deg
from retinobids.io.derivatives.stored import load_participant
from retinobids.retinotopy.areas.delineation import delineate
from retinobids.retinotopy.areas.occipital import occipital_patch
from retinobids.retinotopy.areas.settings import AreaSettings
from tests.support.benson_maps import lay_benson_maps
from tests.support.retinotopies import AREA_GROUPS, wavy_retinotopy

METHODS = ("model", "fieldsign")
# The arguments of make.py. A wavy case's seed also draws its retinotopy.
CASES = {
    "default": "",
    "onewedge": "--wedges 1 --scale linear --start-angle 37 --seed 1",
    "oddperiod": "--period 27.3 --tr 1.7 --eccentricity 0.5 12 --cycles 9 --onset 5"
    " --start-angle 0 --seed 2",
    "noise4": "--noise 4 --seed 3",
    "cycles2": "--cycles 2 --seed 4",
    "wavy": "--seed 11",
    "wavy_onewedge": "--wedges 1 --start-angle 0 --period 24 --seed 12",
    "wavy_noise4": "--noise 4 --seed 13",
    "wavy_cycles2": "--cycles 2 --seed 14",
    "wavy_held_out": "--period 48 --cycles 5 --start-angle 135 --seed 23",
    "wavy_held_out_onewedge": "--wedges 1 --seed 21",
}


def write_wavy_cortex(data, path, seed):
    """Write the phantom's surfaces with a wavy retinotopy about where its own lies."""
    arrays = dict(np.load(data / "data/s1/cortex.npz"))
    for number, hemi in enumerate(HEMIS):
        key = f"{hemi.lower()}h_"
        white = Mesh(arrays[key + "white"], arrays[key + "faces"])
        cortex = Cortex(hemi, white, arrays[key + "pial"])
        patch = occipital_patch(cortex, None, AreaSettings(patch_radius_mm=90))
        place = patch.mesh.vertices @ [1 if hemi == "L" else -1, 1j]
        in_v1 = arrays[key + "area"][patch.indices] == 1
        eccentricity = arrays[key + "eccentricity"][patch.indices]
        tip, end = (place[in_v1 & part].mean() for part in (eccentricity < 0.7, eccentricity > 6))
        place = (place - tip) * abs(end - tip) / (end - tip)
        elevation, eccentricity, labels = wavy_retinotopy(place, [seed, number])
        made = {"angle": elevation_deg(elevation, hemi), "eccentricity": eccentricity}
        for name, values in (made | {"area": labels}).items():
            arrays[key + name][:] = 0 if name == "area" else np.nan
            arrays[key + name][patch.indices] = values
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **arrays)


def analysed_phantom(data, work, name):
    """Return a case's truth and its stored results, making whatever is not there yet."""
    phantom, output = work / name, work / f"{name}_out"
    if not (phantom / "truth.npz").exists():
        arguments = CASES[name].split()
        if name.startswith("wavy"):
            write_wavy_cortex(data, phantom / "cortex.npz", int(arguments[-1]))
            arguments += ["--cortex", phantom / "cortex.npz"]
        subprocess.run([sys.executable, data / "phantom/make.py", phantom, *arguments], check=True)
    if not (output / "sub-01.html").exists():
        program = Path(__file__).parents[1] / "run.py"
        command = [sys.executable, program, phantom / "bids", output, "participant", "--nprocs=1"]
        subprocess.run(command, check=True, stdout=sys.stderr)
    return np.load(phantom / "truth.npz"), load_participant(output, "01")


def phantom_row(compare, truth, stored, method):
    """Return the scores of one method on one phantom, over both hemispheres."""
    start, maps, results = time.process_time(), [], []
    for hemi in HEMIS:
        mesh = stored.mesh(hemi)
        maps.append(stored.visual_field(hemi))
        cortex, settings = Cortex(hemi, mesh, mesh.vertices), AreaSettings(method=method)
        results.append(delineate(cortex, stored.patch(hemi), maps[-1], settings))
    seconds = (time.process_time() - start) / 2
    keys = ("angle", "eccentricity", "area")
    true = np.array([np.r_[truth[f"lh_{key}"], truth[f"rh_{key}"]] for key in keys])

    def score(fields):
        found = [
            (field.angle_deg, field.eccentricity_deg, result.labels)
            for field, result in zip(fields, results, strict=True)
        ]
        return compare(true, np.hstack(found), truth["extent"])

    scores = score(maps)
    row = [f"{scores[f'dice_{area}']:.3f}" for area in AREA_GROUPS] + [f"{scores['angle_deg']:.1f}"]
    if any(result.probability is None for result in results):
        row += ["", ""]
    else:
        judged = (true[2] == 0) | ((true[1] >= 1) & (true[1] <= 0.8 * truth["extent"]))
        given = np.vstack([result.probability for result in results])[judged, 1:]
        right = true[2][judged, None] == np.arange(1, 8)
        row.append(f"{score([result.regularised for result in results])['angle_deg']:.1f}")
        row.append(f"{100 * right[np.abs(given - 0.9) < 0.05].mean():.0f}%")
    warnings = {f.code for result in results for f in result.findings if f.level == "warning"}
    return [*row, f"{seconds:.1f}", ", ".join(sorted(warnings))]


def measured_rows(data):
    """Yield each method's overlap with the areas that Benson et al. registered."""
    for name in ("pooled", "lh"):
        for subdivisions in (2, 0):
            laid = lay_benson_maps(data, name, subdivisions=subdivisions)
            patch = occipital_patch(laid.cortex, laid.field_map, AreaSettings())
            for method in METHODS:
                result = delineate(laid.cortex, patch, laid.field_map, AreaSettings(method=method))
                dice = [f"{value:.3f}" for value in laid.dice(result.labels).values()]
                yield [name, laid.cortex.white.vertex_count, method, *dice, len(result.borders)]


def print_table(heading, rows):
    print(f"\n| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path)
    shared = os.environ.get("RETINOBIDS_TEST_DATA")
    parser.add_argument("--data", type=Path, default=shared, required=shared is None)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    compare = runpy.run_path(str(arguments.data / "phantom/score.py"))["compare"]
    phantoms = {n: analysed_phantom(arguments.data, arguments.work, n) for n in arguments.cases}
    columns = ["Angle", "Regularised", "Right at 90%", "CPU s", "Warnings"]
    print_table(
        ["Case", "Method", *AREA_GROUPS, *columns],
        (
            [name, method, *phantom_row(compare, *phantom, method)]
            for name, phantom in phantoms.items()
            for method in METHODS
        ),
    )
    heading = ["Maps", "Vertices", "Method", "V1", "V2", "V3", "Borders"]
    print_table(heading, measured_rows(arguments.data))


if __name__ == "__main__":
    main()

"""Score the areas of an output folder against labels that someone drew on the same surfaces.

    python -m benchmarks.drawn_labels OUTPUT_DIR 'ROIs/sub-{label}/{hemi}.ROIs_V1-4.mgz'

In the pattern, {label} is the participant and {hemi} is lh or rh. Each file holds one number for
each vertex: 0, or the place of its area in --areas. Raters stop at an eccentricity of their own
choice, so Dice is judged inside the drawn areas, and distances are those of borders between two
of them. A hemisphere that we left unlabelled scores 0.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.workspace import print_table
from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import FREESURFER_HEMIS
from retinobids.core.errors import InputError, MissingInputError
from retinobids.io.derivatives.stored import list_participants, load_participant
from retinobids.io.formats.surfaces import read_vertex_data

KEYS = {name: [key] for name, key in AREA_LABELS.items()} | {
    name: [AREA_LABELS[f"{name}{part}"] for part in "vd"] for name in ("V2", "V3")
}


def border_points(mesh, labels, number, judged):
    """Return the middles of the edges that leave an area, and have both ends in `judged`."""
    edges = np.column_stack([mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()])
    first, second = (labels[edges] == number).T
    return mesh.vertices[edges[first & ~second & judged[edges].all(axis=1)]].mean(axis=1)


def compare(mesh, found, drawn, number):
    """Return an area's Dice, and the mean distance in mm from its drawn border to ours."""
    ours, theirs = (found == number) & (drawn > 0), drawn == number
    dice = 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())
    their_border = border_points(mesh, drawn, number, drawn > 0)
    our_border = border_points(mesh, found, number, np.ones(len(found), bool))
    if not (len(their_border) and len(our_border)):
        return dice, np.nan
    return dice, cKDTree(our_border).query(their_border)[0].mean()


def read_drawn(path, vertex_count, area_count):
    drawn = np.nan_to_num(read_vertex_data(path)).ravel()
    if len(drawn) != vertex_count:
        fault = f"has {len(drawn)} values, and the surface has {vertex_count} vertices"
        raise InputError(path, fault, "Give labels that were drawn on the same surfaces.")
    if not np.isin(drawn, range(area_count + 1)).all():
        fault = f"holds other values than 0 to {area_count}"
        raise InputError(path, fault, "Name every area with --areas, in the order of its number.")
    return drawn


def score(output_dir, pattern, areas):
    """Yield the participant, hemisphere, area, Dice and border distance of each drawn area."""
    labels = list_participants(output_dir)
    if not labels:
        raise MissingInputError(output_dir, "holds no participant", "Run retinobids first.")
    for label in labels:
        stored = load_participant(output_dir, label)
        for hemi, side in FREESURFER_HEMIS.items():
            mesh, ours = stored.mesh(hemi), stored.labels(hemi)
            path = Path(pattern.replace("{label}", label).replace("{hemi}", side))
            drawn = read_drawn(path, mesh.vertex_count, len(areas))
            found = np.select(
                [np.isin(ours, KEYS[name]) for name in areas], range(1, len(areas) + 1)
            )
            for number, name in enumerate(areas, 1):
                if number in drawn:
                    yield label, hemi, name, *compare(mesh, found, drawn, number)


def summary(rows, area):
    dice, distance_mm = np.array([row[3:] for row in rows if row[2] == area]).T
    measured_mm = distance_mm[np.isfinite(distance_mm)]
    typical_mm = np.median(measured_mm) if len(measured_mm) else "n/a"
    return [area, len(dice), dice.mean(), np.median(dice), dice.min(), typical_mm]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("pattern", help="of the drawn files: MGZ, GIFTI or FreeSurfer's curv")
    parser.add_argument("--areas", nargs="+", choices=KEYS, default=["V1", "V2", "V3", "hV4"])
    chosen = parser.parse_args()
    try:
        rows = list(score(chosen.output_dir, chosen.pattern, chosen.areas))
    except InputError as error:
        sys.exit(str(error))
    print_table(["Participant", "Hemisphere", "Area", "Dice", "Border, mm"], rows)
    drawn = [area for area in chosen.areas if any(row[2] == area for row in rows)]
    heading = ["Area", "Hemispheres", "Mean Dice", "Median", "Worst", "Median border, mm"]
    print_table(heading, (summary(rows, area) for area in drawn))


if __name__ == "__main__":
    main()

"""Lines that cross a mesh from edge to edge."""

import numpy as np

from retinobids.core.mesh import Mesh


def dividing_lines(mesh: Mesh, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Return the lines between two disjoint (n,) masks, each as the (k, 2) edges that it crosses.

    Edges are in order along the line, and run from a vertex of `first` to one of `second`.
    """
    start, end = mesh.faces, mesh.faces[:, [1, 2, 0]]
    leaving, entering = first[start] & second[end], second[start] & first[end]
    crossed = leaving.any(axis=1) & entering.any(axis=1)
    leaving, entering = leaving & crossed[:, None], entering & crossed[:, None]
    here = zip(start[leaving].tolist(), end[leaving].tolist(), strict=True)
    there = zip(end[entering].tolist(), start[entering].tolist(), strict=True)
    following = dict(zip(here, there, strict=True))

    lines = []
    # Open lines are walked from their beginnings; what then remains are loops.
    for edge in sorted(following.keys() - following.values()) + list(following):
        line = [edge]
        while line[-1] in following:
            line.append(following.pop(line[-1]))
        if len(line) > 1:
            lines.append(np.array(line))
    return lines

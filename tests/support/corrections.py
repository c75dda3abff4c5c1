"""Files of corrections as the report's editor saves them, written without a browser."""

import json

from retinobids.io.derivatives.stored import read_provenance


def corrections_content(label, identity, vertex_count, **sides):
    """Return a file that changes nothing, but for the entries given as ``L={...}``."""
    hemispheres = {
        hemi: {
            "Mesh": identity["meshes"][hemi],
            "Results": identity["results"][hemi],
            "Vertices": vertex_count,
            "Verdict": None,
            "Comment": "",
            "Areas": None,
        }
        | sides.get(hemi, {})
        for hemi in "LR"
    }
    about = {"Format": "retinobids corrections", "Version": 1, "Participant": f"sub-{label}"}
    return about | {"Hemispheres": hemispheres}


def save_corrections(paths, vertex_count, ending="", **sides):
    identity = read_provenance(paths)["Identity"]
    path = paths.root / f"{paths.subject}_corrections{ending}.json"
    path.write_text(json.dumps(corrections_content(paths.label, identity, vertex_count, **sides)))
    return path


def as_runs(vertices_by_name):
    return {name: " ".join(map(str, vertices)) for name, vertices in vertices_by_name.items()}

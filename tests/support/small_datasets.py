"""Datasets with tiny images, for testing what is found and how it is read."""

import json
from functools import cache

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from trimesh.creation import icosphere

from retinobids.pipeline.options import Options
from retinobids.pipeline.participant.surfaces import load_cortices, load_t1w
from retinobids.pipeline.planning.dataset import check_dataset
from retinobids.pipeline.planning.participant import plan_participant

T1W_AFFINE = from_matvec(np.eye(3) * 2, [-52, -40, -20])
BOLD_AFFINE = from_matvec(np.eye(3) * 6, [-50, -36, -16])
CENTRES_MM = {"L": np.array([-20.0, -8, 12]), "R": np.array([28.0, -8, 12])}
RADII_MM = np.array([15.0, 22, 18])
PREFIXES = {"L": "lh", "R": "rh"}
PROTOCOL = """\
defaults:
  period_s: 32
  onset_s: 8
runs:
  - match: {task: wedge}
    stimulus: wedge
    direction: ccw
    start_angle_deg: 90
  - match: {task: ring}
    stimulus: ring
    direction: expanding
    eccentricity_deg: [0.2, 8.5]
    scale: log
"""


@cache
def unit_sphere():
    """Return the vertices and faces of a sphere of 642 vertices."""
    sphere = icosphere(3)
    return np.array(sphere.vertices), np.array(sphere.faces, np.int32)


def surface_mm(hemi, name):
    """Return the white or pial surface of a hemisphere, an ellipsoid, in scanner RAS."""
    return CENTRES_MM[hemi] + unit_sphere()[0] * (RADII_MM + (3 if name == "pial" else 0))


def head(affine=T1W_AFFINE, shape=(56, 36, 34), to_head=None):
    """Return a T1w of the two ellipsoids; `to_head` maps its mm to theirs."""
    matrix = affine if to_head is None else to_head @ affine
    points = apply_affine(matrix, np.indices(shape).transpose(1, 2, 3, 0))
    depth = np.min(
        [np.linalg.norm((points - c) / RADII_MM, axis=3) for c in CENTRES_MM.values()], 0
    )
    tissue = np.interp(depth, [0.95, 1.05, 1.15, 1.25], [110, 70, 70, 110])
    return (tissue * (depth < 1.6) + noise(shape) - 95).astype(np.float32)


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
    return path


def write_image(path, data, affine=BOLD_AFFINE, repetition_time_s=2.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.asarray(data, np.float32), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = repetition_time_s
    nib.save(image, path)
    return path


def noise(shape=(4, 4, 3, 40), seed=0):
    return 100 + np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def write_values(path, values):
    """Write (vertices,) or (vertices, frames) as GIFTI or MGZ."""
    path.parent.mkdir(parents=True, exist_ok=True)
    values = np.asarray(values, np.float32).reshape(len(values), -1)
    if path.suffix == ".gii":
        arrays = [nib.gifti.GiftiDataArray(column.copy()) for column in values.T]
        nib.save(nib.GiftiImage(darrays=arrays), path)
    else:
        data = values[:, None, None, :] if values.shape[1] > 1 else values[:, None]
        nib.save(nib.MGHImage(data, np.eye(4)), path)
    return path


def write_gifti_surface(path, points, meta=None, faces=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = [
        nib.gifti.GiftiDataArray(points.astype(np.float32), "pointset", meta=meta),
        nib.gifti.GiftiDataArray(unit_sphere()[1] if faces is None else faces, "triangle"),
    ]
    nib.save(nib.GiftiImage(darrays=arrays), path)
    return path


def conformed(rotation=None, centre_mm=(4, -6, 14)):
    """Return an orig.mgz of the head, with FreeSurfer's axes turned by `rotation`."""
    axes = (np.eye(3) if rotation is None else rotation) @ [[-2, 0, 0], [0, 0, 2], [0, -2, 0]]
    shape = (56, 40, 40)
    affine = from_matvec(axes, np.array(centre_mm) - axes @ np.array(shape) / 2)
    return nib.MGHImage(head(affine, shape), affine)


def write_freesurfer(folder, orig=None, *, footer=True, keep_orig=True, sphere=True):
    """Write a subject whose surfaces are in the surface RAS of `orig`, by nibabel's formula."""
    orig = orig or conformed()
    for name in ("mri", "surf"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    if keep_orig:
        nib.save(orig, folder / "mri" / "orig.mgz")
    to_surface = orig.header.get_vox2ras_tkr() @ np.linalg.inv(orig.affine)
    info = dict(zip(("xras", "yras", "zras"), orig.header["Mdc"], strict=True))
    info |= {"head": [2, 0, 20], "valid": "1", "filename": "orig.mgz", "volume": orig.shape}
    info |= {"voxelsize": [2, 2, 2], "cras": orig.header["Pxyz_c"]}
    points, faces = unit_sphere()
    for hemi, prefix in PREFIXES.items():
        for name in ("white", "pial"):
            moved = apply_affine(to_surface, surface_mm(hemi, name))
            path = folder / "surf" / f"{prefix}.{name}"
            nib.freesurfer.write_geometry(path, moved, faces, "test", info if footer else None)
        if sphere:
            nib.freesurfer.write_geometry(
                folder / "surf" / f"{prefix}.sphere.reg", 100 * points, faces
            )
    return folder


def write_itk(path, matrix):
    """Write an ITK transform whose RAS `matrix` takes the target's points to the source's."""
    flip = np.diag([-1, -1, 1, 1])
    lps = flip @ matrix @ flip
    numbers = " ".join(f"{value:.9g}" for value in [*lps[:3, :3].ravel(), *lps[:3, 3]])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )


def write_run(root, name, data=None, label="01", **metadata):
    """Write a run such as ``ses-1_task-ring_run-2``, with a sidecar if there is `metadata`."""
    session = name.split("_")[0] if name.startswith("ses-") else ""
    stem = root / f"sub-{label}" / session / "func" / f"sub-{label}_{name}_bold"
    if metadata:
        write_json(stem.with_suffix(".json"), metadata)
    return write_image(stem.with_suffix(".nii.gz"), noise() if data is None else data)


def write_protocol(root, text=PROTOCOL):
    path = root / "code" / "retinobids.yaml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def small_dataset(root, runs=("task-wedge", "task-ring"), *, surfaces=True, protocol=PROTOCOL):
    """Write a valid dataset of sub-01, whose repetition time is given only at the root."""
    write_json(root / "dataset_description.json", {"Name": "Small", "BIDSVersion": "1.10.0"})
    write_image(root / "sub-01/anat/sub-01_T1w.nii.gz", head(), T1W_AFFINE)
    for name in runs:
        write_run(root, name)
        task = name.split("task-")[1].split("_")[0]
        write_json(root / f"task-{task}_bold.json", {"RepetitionTime": 2, "TaskName": task})
    if surfaces:
        write_freesurfer(root / "derivatives/freesurfer/sub-01")
    if protocol:
        write_protocol(root, protocol)
    return root


def options_for(root, **options):
    options = {"skip_bids_validation": True} | options
    return Options(bids_dir=root, output_dir=root.parent / "out", **options)


def plan_of(root, label="01", **options):
    """Return a participant's plan, as the command line would make it."""
    chosen = options_for(root, **options)
    check_dataset(chosen)
    return plan_participant(chosen, label)


def codes(findings, level=None):
    return [finding.code for finding in findings if level in (None, finding.level)]


def make_unfetched(path):
    """Replace a file by a git-annex link without content."""
    path.unlink(missing_ok=True)
    path.symlink_to(f"../../.git/annex/objects/Xk/2p/MD5E-s1--0/{path.name}")


def stored_cortices(plan):
    """Return the surfaces that a plan names, and the findings of reading them."""
    return load_cortices(plan, load_t1w(plan))

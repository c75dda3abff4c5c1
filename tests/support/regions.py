"""A wedge of the phantom's V1 as it truly lies in the runs, made without our own code."""

import nibabel as nib
import numpy as np
from scipy import ndimage

WEDGE = {"eccentricity_deg": (2, 6), "angle_deg": (-45, 45)}
READOUT_S = 0.04


def true_wedge(shared, phantom):
    """Return the voxels that hold the wedge's mid-thickness vertices, in the head's first pose."""
    truth = np.load(phantom / "truth.npz")
    angle, radius = truth["lh_angle"], truth["lh_eccentricity"]
    inside = (truth["lh_area"] == 1) & (np.abs(angle) <= 45) & (radius >= 2) & (radius <= 6)
    to_voxel = np.loadtxt(shared / "data/s1/epi_retinotopy_from_T1w_mm_to_voxel.txt")
    at = nib.affines.apply_affine(to_voxel, (truth["lh_white"] + truth["lh_pial"])[inside] / 2)
    run = next(phantom.glob("bids/sub-01/func/*_bold.json"))
    sign = -1 if '"j-"' in run.read_text() else 1
    at[:, 1] += sign * READOUT_S * ndimage.map_coordinates(truth["field_hz"], at.T, order=1)
    mask = np.zeros(truth["field_hz"].shape, bool)
    mask[tuple(np.rint(at).astype(int).T)] = True
    return mask


def agreement(mask, truth):
    """Return the share of each that has a face in common with the other or lies in it, and Dice."""
    near = [
        ndimage.binary_dilation(one)[other].mean() for one, other in ((truth, mask), (mask, truth))
    ]
    return *near, 2 * np.sum(mask & truth) / (mask.sum() + truth.sum())

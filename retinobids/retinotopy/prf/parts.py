"""Halves of the data that can each be mapped alone."""

import numpy as np

from retinobids.retinotopy.prf.model import Model

# A half must hold at least this share of what all the data say about most fields.
LEAST_SHARE = 0.2
TRIAL_FIELDS = 200


def first_half(
    model: Model, run_of_volume: np.ndarray, *, prefer_runs: bool = False
) -> np.ndarray | None:
    """Return a mask of volumes that locates fields about as well as its complement does.

    It tries the early part of each run, alternate runs, and the early runs. None if each of these
    leaves one half blind, as when a single run sweeps first across and then down. With
    `prefer_runs`, runs are cut only if whole ones will not do.
    """
    stimulated = np.flatnonzero(model.unit_predictions.any(axis=1))
    trials = model.search_fields[stimulated[:: len(stimulated) // TRIAL_FIELDS + 1]]
    # (fields, 3, volumes): each prediction, and how it changes with x and with y.
    courses = model.predict(trials)[:, :3].astype(float) @ model.courses.T
    # Whitened, so that each field's information over all volumes is the identity.
    whitened = np.linalg.qr(courses.transpose(0, 2, 1))[0]

    def weaker_share(mask: np.ndarray) -> float:
        shares = np.linalg.eigvalsh(whitened[:, mask].transpose(0, 2, 1) @ whitened[:, mask])
        return float(np.median(np.minimum(shares[:, 0], 1 - shares[:, -1])))

    runs = run_of_volume.max() + 1
    information = (whitened**2).sum(axis=(0, 2))
    so_far = [np.cumsum(information[run_of_volume == run]) for run in range(runs)]
    early = np.concatenate([total < total[-1] / 2 for total in so_far])
    by_runs = max([run_of_volume % 2 == 0, run_of_volume < runs / 2], key=weaker_share)
    if prefer_runs and weaker_share(by_runs) >= LEAST_SHARE:
        return by_runs
    best = max([early, by_runs], key=weaker_share)
    return best if weaker_share(best) >= LEAST_SHARE else None

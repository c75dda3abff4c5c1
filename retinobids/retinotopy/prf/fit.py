"""Receptive fields of all units, from cleaned runs (Dumoulin and Wandell 2008)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from retinobids.retinotopy.apertures import FieldGrid
from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.prf.hrf_fit import fit_hrf
from retinobids.retinotopy.prf.model import Model, build_model
from retinobids.retinotopy.prf.runs import CleanRun
from retinobids.retinotopy.prf.solver import Solution, refine, search

PARAMETERS = 4
CHUNK_UNITS = 2048
# Units at the edge of the field of view are seen in some runs only. Each such set of runs needs
# its own model, so only the commonest are fitted.
MAX_COVERAGES = 12
# The response is fitted to HRF_UNITS, spread over the best HRF_POOL of a sample of all units.
HRF_UNITS, HRF_POOL, HRF_SAMPLE = 150, 3000, 40_000
HRF_LEAST_Z, HRF_LEAST_UNITS = 6.0, 10
HRF_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class UnitFields:
    """(units,) arrays, NaN where no field was fitted.

    Attributes
    ----------
    size_deg
        The Gaussian's standard deviation.
    gain
        The lasting response, in percent, to a stimulus that covers the whole field; negative
        where the stimulus suppresses the signal.
    variance_explained
        Of what drifts and confounds leave.
    f_statistic
        Of the four parameters against no response, allowing for autocorrelated noise.
    angle_sd_deg, eccentricity_sd_deg
        Standard errors.
    noise_percent
        The standard error of a response's root mean square; known also where none was fitted.
    """

    x_deg: np.ndarray
    y_deg: np.ndarray
    size_deg: np.ndarray
    gain: np.ndarray
    variance_explained: np.ndarray
    f_statistic: np.ndarray
    angle_sd_deg: np.ndarray
    eccentricity_sd_deg: np.ndarray
    noise_percent: np.ndarray

    @property
    def angle_deg(self) -> np.ndarray:
        """0 at the right horizontal meridian, 90 straight up."""
        return np.degrees(np.arctan2(self.y_deg, self.x_deg))

    @property
    def eccentricity_deg(self) -> np.ndarray:
        """The centre's distance from fixation."""
        return np.hypot(self.x_deg, self.y_deg)


class PrfFitter:
    """Fits fields to runs laid end to end, or to some of their volumes.

    Parameters
    ----------
    mapper
        Like `map`; one that uses threads shares out the work.
    """

    def __init__(
        self,
        runs: Sequence[CleanRun],
        grid: FieldGrid,
        hrf: Hrf,
        mapper: Callable[..., Iterable] = map,
    ) -> None:
        self.runs, self.hrf, self._mapper = runs, hrf, mapper
        self.model = build_model(runs, grid, hrf)
        self.run_of_volume = np.repeat(np.arange(len(runs)), [len(run.times_s) for run in runs])
        self._seen = np.column_stack([run.seen for run in runs])
        # The degrees of freedom that drifts and confounds leave to each volume.
        self._freedom = np.concatenate([1 - (run.nuisance**2).sum(axis=1) for run in runs])

    def estimate_hrf(self) -> str | None:
        """Adopt the response that fits the best units; if there is none to find, return why."""
        units = np.flatnonzero(self._seen.all(axis=1))
        units = units[:: len(units) // HRF_SAMPLE + 1]
        for _ in range(3):
            chunks = np.array_split(units, len(units) // CHUNK_UNITS + 1)
            z = np.concatenate([self._grid_z(self._data(chunk)) for chunk in chunks])
            units = units[np.argsort(-z)[: min(HRF_POOL, np.count_nonzero(z > HRF_LEAST_Z))]]
            if len(units) < HRF_LEAST_UNITS:
                return "too few voxels respond strongly"
            # Not the very best, whose noise happens to favour the response that found them.
            data = self._data(units[:: len(units) // HRF_UNITS + 1])
            weights = data @ self.model.courses
            total = _squares(data)
            found = refine(self.model, weights, search(self.model, weights, total)[0], total)
            hrf = fit_hrf(self.runs, self.model.grid, data, found.fields, self.hrf)
            if hrf is None:
                return "the stimuli do not travel in opposite directions"
            lags_s = np.arange(30.0)
            change = np.abs(hrf.step_response(lags_s) - self.hrf.step_response(lags_s)).max()
            self.hrf, self.model = hrf, build_model(self.runs, self.model.grid, hrf)
            if change < HRF_SETTLED:
                break
        return None

    def fit(
        self, least_z: float, volumes: np.ndarray | None = None, units: np.ndarray | None = None
    ) -> UnitFields:
        """Return the fields of the units whose best field of the grid reaches `least_z`.

        `volumes` and `units` are masks, which default to all.
        """
        table = np.full((len(fields(UnitFields)), len(self._seen)), np.nan)
        wanted = np.flatnonzero(self._seen.any(axis=1) & (True if units is None else units))
        packed = np.packbits(self._seen[wanted], axis=1)
        _, coverage, counts = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
        )
        for index in np.argsort(-counts, kind="stable")[:MAX_COVERAGES]:
            members = wanted[coverage == index]
            used = self._seen[members[0], self.run_of_volume]
            used = used if volumes is None else used & volumes
            model = self.model.restrict(used)
            if model.courses.shape[1] >= PARAMETERS and self._freedom[used].sum() > 2 * PARAMETERS:
                table[:, members] = self._fit_alike(model, used, members, least_z)
        return UnitFields(*table)

    def _fit_alike(
        self, model: Model, used: np.ndarray, units: np.ndarray, least_z: float
    ) -> np.ndarray:
        freedom = self._freedom[used].sum() - PARAMETERS
        # How alike successive volumes of a typical prediction are.
        lagged = model.courses[1:].T @ model.courses[:-1]
        typical = model.unit_predictions[model.unit_predictions.any(axis=1)]
        smoothness = np.median(((typical @ lagged) * typical).sum(axis=1)) if len(typical) else 0

        def fit_chunk(chunk: np.ndarray) -> np.ndarray:
            table = np.full((len(fields(UnitFields)), len(chunk)), np.nan)
            data = self._data(chunk) * used
            weights, total = data @ model.courses, _squares(data)
            start, along = search(model, weights, total)
            rough = _noise_variance(data, along**2, freedom, smoothness)
            chosen = along**2 > least_z**2 * rough
            if chosen.any():
                sign = np.sign(along[chosen, None]).astype(np.float32)
                found = refine(model, sign * weights[chosen], start[chosen], total[chosen])
                found = replace(found, gain=sign[:, 0] * found.gain)
                fitted = (sign * found.prediction).astype(np.float32) @ model.courses.T
                residual = data[chosen] - fitted
                noise = _noise_variance(residual, 0, freedom, smoothness)
                table[:-1, chosen] = _statistics(found, total[chosen], noise)
                rough[chosen] = noise
            table[-1] = np.sqrt(rough / used.sum())
            return table

        chunks = np.array_split(units, len(units) // CHUNK_UNITS + 1)
        return np.hstack(list(self._mapper(fit_chunk, chunks)))

    def _data(self, units: np.ndarray) -> np.ndarray:
        return np.hstack([run.data[units] for run in self.runs], dtype=np.float32)

    def _grid_z(self, data: np.ndarray) -> np.ndarray:
        along = search(self.model, data @ self.model.courses, _squares(data))[1]
        return along / np.sqrt(_noise_variance(data, along**2, self._freedom.sum(), 1.0))


def _squares(data: np.ndarray) -> np.ndarray:
    return np.einsum("nt,nt->n", data, data)


def _noise_variance(
    data: np.ndarray, explained: np.ndarray | float, freedom: float, smoothness: float
) -> np.ndarray:
    """Return the variance of first-order autoregressive noise at the predictions' frequencies.

    `explained` is the sum of squares of a response that is still in `data`, and `smoothness` the
    correlation between its successive volumes.
    """
    total = _squares(data)
    squares = np.maximum(total - explained, 1e-6 * total + 1e-20)
    lagged = np.einsum("nt,nt->n", data[:, 1:], data[:, :-1]) - smoothness * explained
    memory = np.clip(lagged / squares, 0, 0.7)
    return squares / freedom * (1 - memory**2) / (1 - 2 * memory * smoothness + memory**2)


def _statistics(found: Solution, total: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the rows of `UnitFields`, but for the last."""
    x_deg, y_deg, log_size = found.fields.T
    explained = _squares(found.prediction)
    # A vague prior keeps the errors finite where the stimulus leaves a parameter open.
    covariance = np.linalg.pinv(found.information / noise[:, None, None] + 1e-3 * np.eye(3))
    radius_deg = np.hypot(x_deg, y_deg) + 1e-9
    outwards = np.column_stack([x_deg, y_deg]) / radius_deg[:, None]
    radial = np.einsum("ni,nij,nj->n", outwards, covariance[:, :2, :2], outwards)
    tangential = covariance[:, 0, 0] + covariance[:, 1, 1] - radial
    sd = np.sqrt(np.abs([tangential, radial]))
    return np.array(
        [
            *(x_deg, y_deg, np.exp(log_size), found.gain),
            *(explained / total, explained / PARAMETERS / noise),
            *(np.degrees(sd[0] / radius_deg), sd[1]),
        ]
    )

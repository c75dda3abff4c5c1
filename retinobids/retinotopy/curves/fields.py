"""The series of a pRF fit: each stimulus's mean run, its prediction, and the apertures."""

from collections.abc import Mapping, Sequence

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.series import Units
from retinobids.retinotopy.curves.choice import choose_units
from retinobids.retinotopy.curves.result import FittedSeries, group_name
from retinobids.retinotopy.estimate import HemisphereMaps
from retinobids.retinotopy.prf.fit import PrfFitter
from retinobids.retinotopy.prf.runs import CleanRun
from retinobids.retinotopy.prf.statistics import UnitFields
from retinobids.retinotopy.stimulus.apertures import FieldGrid, render_apertures
from retinobids.retinotopy.stimulus.blocks import RunStimulus

APERTURE_PIXELS = 96
# Two runs show one stimulus if their movies agree, on a coarse grid, at this many times.
COMPARED_TIMES, COMPARED_PIXELS = 500, 24


def field_series(
    fitter: PrfFitter,
    fields: UnitFields,
    stimuli: Mapping[str, RunStimulus],
    radii_deg: tuple[float, float],
    units: Units,
    cortices: Mapping[Hemi, Cortex],
    maps: Mapping[Hemi, HemisphereMaps],
) -> FittedSeries | None:
    """Return the series around the `maps`, if any; `stimuli` are the fitter's runs', by name."""
    names, shown = list(stimuli), list(stimuli.values())
    groups = _alike(fitter.runs, shown, radii_deg)
    sample_of_volume = np.zeros(len(fitter.run_of_volume), int)
    times_s: list[np.ndarray] = []
    for members in groups:
        own_s = np.concatenate([fitter.runs[k].times_s for k in members])
        # Runs may lack different volumes, and their clocks differ by a fraction of one.
        steps = np.rint((own_s - own_s[0]) / _step_s(fitter.runs[members[0]]))
        sample = np.unique(steps, return_inverse=True)[1]
        sample_of_volume[np.isin(fitter.run_of_volume, members)] = sample + sum(map(len, times_s))
        times_s.append(np.bincount(sample, own_s) / np.bincount(sample))
    choice = choose_units(units, cortices, maps, sum(map(len, times_s)))
    if choice is None:
        return None
    kept = choice.units
    seen = np.array([run.seen[kept] for run in fitter.runs])[fitter.run_of_volume]

    def mean(values: np.ndarray) -> np.ndarray:
        total, count = np.zeros((2, sample_of_volume.max() + 1, len(kept)), np.float32)
        np.add.at(total, sample_of_volume, values.T)
        np.add.at(count, sample_of_volume, seen)
        return (total / np.where(count > 0, count, np.nan)).T.astype(np.float16)

    grid = FieldGrid.uniform(radii_deg[1], APERTURE_PIXELS)
    movies = (
        render_apertures(shown[members[0]], grid, own_s, wedge_radii_deg=radii_deg, samples=1)
        for members, own_s in zip(groups, times_s, strict=True)
    )
    return FittedSeries(
        names=tuple(group_name([names[k] for k in members]) for members in groups),
        stimulus=np.repeat(np.arange(len(groups)), list(map(len, times_s))),
        times_s=np.concatenate(times_s),
        measured=mean(fitter.data(kept)),
        fitted=mean(fitter.predicted(fields, kept)),
        fields_deg=np.column_stack([fields.x_deg, fields.y_deg, fields.size_deg])[kept],
        rows=choice.rows,
        distances_mm=choice.distances_mm,
        apertures=np.concatenate([movie > movie.max() / 2 for movie in movies]),
        radius_deg=radii_deg[1],
        hrf=fitter.hrf.impulse_response(),
    )


def _alike(
    runs: Sequence[CleanRun], stimuli: Sequence[RunStimulus], radii_deg: tuple[float, float]
) -> list[list[int]]:
    """Return the indices of the runs that share each stimulus and repetition time."""
    grid = FieldGrid.uniform(radii_deg[1], COMPARED_PIXELS)
    times_s = np.linspace(0, max(run.times_s[-1] for run in runs), COMPARED_TIMES)
    groups: dict[tuple[float, bytes], list[int]] = {}
    for index, (run, stimulus) in enumerate(zip(runs, stimuli, strict=True)):
        movie = render_apertures(stimulus, grid, times_s, wedge_radii_deg=radii_deg, samples=1)
        groups.setdefault((round(_step_s(run), 4), movie.tobytes()), []).append(index)
    return list(groups.values())


def _step_s(run: CleanRun) -> float:
    return float(np.diff(run.times_s).min())

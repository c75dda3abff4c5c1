"""A few thousand units of a run: enough to judge it by, and few enough to hold every run's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from retinobids.core.series import RunSeries
from retinobids.retinotopy.phase.fourier import nuisance_basis, percent_change
from retinobids.retinotopy.screening.design import Design, designs
from retinobids.retinotopy.stimulus.blocks import RunStimulus, sweeps_of

# Visual cortex lies within this distance of the back of the brain, beside cortex that is silent.
REACH_MM = 80.0
MOST_UNITS, LEAST_UNITS, MOST_VALUES = 10_000, 3000, 20e6
# Noise is measured this many cycles a run above and below the frequencies of the response.
SIDEBANDS = (1, 2, 3)
# Of the mean power of the features: combinations weaker than this are not estimated.
RIDGE = 0.02


def sample_units(positions_mm: np.ndarray, volumes: int) -> np.ndarray:
    """Return units spread over the back of the brain; fewer if the runs have many `volumes`."""
    forwards_mm = positions_mm[:, 1]
    back = np.flatnonzero(forwards_mm < np.nanmin(forwards_mm) + REACH_MM)
    count = int(np.clip(MOST_VALUES / max(volumes, 1), LEAST_UNITS, MOST_UNITS))
    return np.sort(np.random.default_rng(0).permutation(back)[:count])


@dataclass(frozen=True, eq=False)
class RunSample:
    """The sampled units of one run, with its design.

    Attributes
    ----------
    data
        (units, volumes) in percent of the mean; rows without data are 0.
    times_s
        When the typical unit was sampled.
    nuisance
        (volumes, k) orthonormal: drifts, confounds and any components of the noise.
    """

    data: np.ndarray
    times_s: np.ndarray
    nuisance: np.ndarray
    design: Design

    @property
    def seen(self) -> np.ndarray:
        """Which units have data."""
        return np.asarray(self.data.any(axis=1))

    def without(self, components: np.ndarray) -> "RunSample":
        """Return the sample with (volumes, k) more nuisance signals."""
        return replace(self, nuisance=linalg.orth(np.hstack([self.nuisance, components])))

    def take(self, units: np.ndarray) -> "RunSample":
        """Return some of the units."""
        return replace(self, data=self.data[units])

    def free(self, courses: np.ndarray) -> np.ndarray:
        """Return (volumes, k) `courses` less what the nuisance signals explain."""
        return courses - self.nuisance @ (self.nuisance.T @ courses)

    @cached_property
    def courses(self) -> np.ndarray:
        """(volumes, features): the responses that depend on position."""
        return self.lagging(0.0)

    def lagging(self, lag_s: float) -> np.ndarray:
        """Return the `courses` of a response that is this late."""
        features, presence = (self.free(each) for each in self.design.at(self.times_s - lag_s))
        features -= presence @ ridge_inverse(presence) @ features
        return features.astype(np.float32)

    @cached_property
    def chance_courses(self) -> np.ndarray:
        """(volumes, k) with nearly the spectrum of `courses`, which no response follows."""
        courses = self.courses
        turns = 2j * np.pi * np.outer(self.times_s / np.ptp(self.times_s), SIDEBANDS)
        beats = courses[:, :, None] * np.exp(turns).view(float)[:, None]
        beats = self.free(beats.reshape(len(courses), -1))
        known = self.free(np.hstack(self.design.at(self.times_s)))
        return (beats - known @ ridge_inverse(known, RIDGE / 100) @ beats).astype(np.float32)

    @cached_property
    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's power along the `courses`, and along the `chance_courses`.

        They are alike without a response, however slow or widespread the noise is.
        """
        response, chance = (
            np.sum((self.data @ each) ** 2, axis=1) / max(np.sum(each**2), 1e-12)
            for each in (self.courses, self.chance_courses)
        )
        return response, chance


def run_samples(series: Sequence[RunSeries], stimuli: Sequence[RunStimulus]) -> list[RunSample]:
    """Return the samples of runs whose series hold only the sampled units."""
    samples = []
    models = designs(stimuli, [run.times_s[-1] for run in series])
    for run, stimulus, design in zip(series, stimuli, models, strict=True):
        times_s = run.times_s + np.median(run.offsets_s)
        slowest_s = max((block.period_s for block in sweeps_of(stimulus)), default=1.0)
        samples.append(
            RunSample(percent_change(run.data), times_s, nuisance_basis(run, slowest_s), design)
        )
    return samples


def ridge_inverse(courses: np.ndarray, ridge: float = RIDGE) -> np.ndarray:
    """Return the (k, volumes) matrix that fits (volumes, k) `courses`, shrinking the weakest."""
    gram = courses.T.astype(float) @ courses
    floor = ridge * np.sum(gram**2) / max(np.trace(gram), 1e-12) + 1e-6
    return np.linalg.solve(gram + floor * np.eye(len(gram)), courses.T).astype(np.float32)

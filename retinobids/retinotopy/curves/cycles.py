"""The series of a phase analysis: each sweep's mean cycle, and the sinusoid that was fitted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.series import RunSeries, Units
from retinobids.retinotopy.curves.choice import choose_units
from retinobids.retinotopy.curves.result import FittedSeries, group_name
from retinobids.retinotopy.estimate import HemisphereMaps
from retinobids.retinotopy.phase.fourier import (
    WHOLE,
    fit_blocks,
    is_measurable,
    nuisance_basis,
    percent_change,
    response_window,
)
from retinobids.retinotopy.stimulus.blocks import Ring, RunStimulus, Sweep, Wedge, sweeps_of

# Enough for the harmonics that a haemodynamic response lets through.
SAMPLES_PER_CYCLE = 16


def mean_cycles(
    read: Callable[[int, np.ndarray], RunSeries],
    stimuli: Mapping[str, RunStimulus],
    units: Units,
    cortices: Mapping[Hemi, Cortex],
    maps: Mapping[Hemi, HemisphereMaps],
    *,
    delay_s: float,
) -> FittedSeries | None:
    """Return the cycles around the `maps`, if any. `read` gives some units of a run, by index."""
    sweeps = {_kind(block) for stimulus in stimuli.values() for block in sweeps_of(stimulus)}
    choice = choose_units(units, cortices, maps, SAMPLES_PER_CYCLE * len(sweeps))
    if choice is None:
        return None
    totals: dict[Sweep, np.ndarray] = {}
    names: dict[Sweep, list[str]] = {}
    for index, (name, stimulus) in enumerate(stimuli.items()):
        series = read(index, choice.units)
        blocks = [block for block in sweeps_of(stimulus) if is_measurable(block, series, delay_s)]
        for block, sums in zip(blocks, _summed_cycles(series, blocks, delay_s), strict=True):
            totals[_kind(block)] = totals.get(_kind(block), 0) + sums
            names.setdefault(_kind(block), []).append(name)
    measured, fitted, count = np.concatenate(list(totals.values()), axis=2)
    count = np.where(count > 0, count, np.nan)
    return FittedSeries(
        names=tuple(f"{_title(kind)}: {group_name(runs)}" for kind, runs in names.items()),
        stimulus=np.repeat(np.arange(len(totals)), SAMPLES_PER_CYCLE),
        times_s=np.concatenate([_cycle_s(kind) for kind in totals]),
        measured=(measured / count).astype(np.float16),
        fitted=(fitted / count).astype(np.float16),
        fields_deg=np.full((len(choice.units), 3), np.nan),
        rows=choice.rows,
        distances_mm=choice.distances_mm,
    )


def _summed_cycles(
    series: RunSeries, blocks: Sequence[Wedge | Ring], delay_s: float
) -> list[np.ndarray]:
    """Return (3, units, samples) for each block: its cycles' sum, the fit's, and their number."""
    fits = fit_blocks(series, blocks, delay_s=delay_s)
    amplitudes = [fit.values[:, WHOLE] * series.gain for fit in fits]
    windows = [response_window(block, series.times_s, delay_s) for block in blocks]
    sampled_s = series.times_s + series.offsets_s[:, None]
    sinusoids = [
        _sinusoid(amplitude, block.period_s, sampled_s - block.onset_s) * window
        for amplitude, block, window in zip(amplitudes, blocks, windows, strict=True)
    ]
    # As in the fit, drifts and confounds get only what the sinusoids leave.
    nuisance = nuisance_basis(series, max(block.period_s for block in blocks))
    residual = percent_change(series.data) - np.sum(sinusoids, axis=0)
    residual -= residual @ nuisance @ nuisance.T

    sums = []
    for fit, amplitude, sinusoid, window in zip(fits, amplitudes, sinusoids, windows, strict=True):
        block, cycle_s = fit.block, _cycle_s(fit.block)
        own = (residual + sinusoid)[:, window] - residual[:, window].mean(axis=1, keepdims=True)
        total, count = _folded(own, sampled_s[:, window] - block.onset_s, block.period_s)
        curve = _sinusoid(amplitude, block.period_s, cycle_s) * count
        sums.append(np.array([total, curve, count]) * np.isfinite(fit.variance)[:, None])
    return sums


def _folded(
    values: np.ndarray, since_onset_s: np.ndarray, period_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return (units, samples) the sum and number of cycles, each interpolated at `_cycle_s`."""
    step_s = period_s / SAMPLES_PER_CYCLE
    first, last = (since_onset_s.min() // period_s, since_onset_s.max() // period_s + 1)
    wanted_s = np.arange(first * SAMPLES_PER_CYCLE, last * SAMPLES_PER_CYCLE) * step_s
    cycles = np.array(
        [
            np.interp(wanted_s, own_s, row, left=np.nan, right=np.nan)
            for own_s, row in zip(since_onset_s, values, strict=True)
        ]
    ).reshape(len(values), -1, SAMPLES_PER_CYCLE)
    return np.nansum(cycles, axis=1), np.isfinite(cycles).sum(axis=1)


def _sinusoid(amplitude: np.ndarray, period_s: float, since_onset_s: np.ndarray) -> np.ndarray:
    return (amplitude[:, None] * np.exp(-2j * np.pi * since_onset_s / period_s)).real


def _cycle_s(block: Sweep) -> np.ndarray:
    return np.arange(SAMPLES_PER_CYCLE) * block.period_s / SAMPLES_PER_CYCLE


def _kind(block: Sweep) -> Sweep:
    """Return what the blocks whose cycles can be averaged have in common."""
    return replace(block, onset_s=0, cycles=None)


def _title(block: Sweep) -> str:
    assert isinstance(block, Wedge | Ring)
    return f"{type(block).__name__}, {block.direction}"

"""Errors in predicting participants who were left out, as in the paper's Table 1."""

from collections.abc import Sequence

import numpy as np

from retinobids.atlas.template.aggregate import trimmed_range, within
from retinobids.atlas.template.cohort_fit import Contribution, fit_cohort
from retinobids.atlas.template.result import ErrorRow, PatchMap
from retinobids.atlas.template.settings import TemplateSettings
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import wrap_deg
from retinobids.retinotopy.schira import ModelPoints

MEASURES = ("polar_angle", "eccentricity")
AREAS = ("V1", "V2", "V3")
TEMPLATE, AGGREGATE, UNREGISTERED, SPLIT_HALF = range(4)

# Errors are counted in bins 1% wide, so that medians over any number of participants need no list.
_SMALLEST_DEG = 0.01
_BINS_PER_UNIT = 100
_HALF_BINS = 1100


def empty_tally() -> np.ndarray:
    """Return zero counts by predictor, measure, area and signed error. Tallies add up."""
    return np.zeros((4, len(MEASURES), len(AREAS), 2 * _HALF_BINS), np.int64)


def make_folds(participants: Sequence[str], max_folds: int) -> list[tuple[str, ...]]:
    """Return who is left out in each fold: one by one, unless there are over `max_folds`."""
    count = min(len(participants), max_folds) if len(participants) > 1 else 0
    return [tuple(participants[fold::count]) for fold in range(count)]


def tally_fold(
    patch: Mesh,
    contributions: Sequence[Contribution],
    left_out: Sequence[str],
    settings: TemplateSettings,
    seed: int = 0,
) -> np.ndarray:
    """Build a template from everyone else, and tally its errors on those `left_out`.

    Vertices count where the template says V1 to V3 and the participant's eccentricity lies in the
    trimmed range. The other predictors are scored on those of them where they have an estimate.
    """
    tally = empty_tally()
    others = [each for each in contributions if each.participant not in left_out]
    fit = fit_cohort(patch, others, settings, seed)
    if fit is None:
        return tally
    placed = fit.registration.placed
    template = placed.inverse(fit.registration.positions)
    unregistered = placed.inverse(patch.vertices)
    for each in (each for each in contributions if each.participant in left_out):
        observed, *halves = each.read()
        own_range = trimmed_range([each.stimulus_deg], settings.trim_fraction) or fit.range_deg
        scored = template.in_v1_to_v3 & within(observed, fit.range_deg)
        area = np.where(scored & within(observed, own_range), template.area, 0)
        tally[TEMPLATE] += _count(template, observed, area)
        tally[AGGREGATE] += _count(fit.mean, observed, area)
        tally[UNREGISTERED] += _count(unregistered, observed, area)
        if halves:
            tally[SPLIT_HALF] += _count(halves[0], halves[1], area)
    return tally


def error_table(tally: np.ndarray) -> tuple[ErrorRow, ...]:
    """Return the medians for each measure in each area and in all three."""
    rows = []
    for number, measure in enumerate(MEASURES):
        by_area = {name: tally[:, number, index] for index, name in enumerate(AREAS)}
        for area, counts in {**by_area, "All": tally[:, number].sum(axis=1)}.items():
            magnitudes = counts[:, _HALF_BINS:] + counts[:, _HALF_BINS - 1 :: -1]
            absolute, *baselines = (_median_deg(each, 0) for each in magnitudes)
            signed = _median_deg(counts[TEMPLATE], _HALF_BINS)
            aggregate, unregistered, split_half = baselines
            vertices = int(counts[TEMPLATE].sum())
            rows.append(
                ErrorRow(
                    measure, area, absolute, signed, aggregate, unregistered, split_half, vertices
                )
            )
    return tuple(rows)


def _count(predicted: ModelPoints | PatchMap, observed: PatchMap, area: np.ndarray) -> np.ndarray:
    counts = empty_tally()[0]
    differences = (
        wrap_deg(predicted.elevation_deg - observed.elevation_deg),
        predicted.eccentricity_deg - observed.eccentricity_deg,
    )
    for measure, difference in enumerate(differences):
        scored = (area > 0) & np.isfinite(difference)
        bins = np.floor(np.arcsinh(difference[scored] / _SMALLEST_DEG) * _BINS_PER_UNIT)
        bins = np.clip(bins.astype(int) + _HALF_BINS, 0, 2 * _HALF_BINS - 1)
        np.add.at(counts[measure], (area[scored] - 1, bins), 1)
    return counts


def _median_deg(counts: np.ndarray, zero_bin: int) -> float:
    if not counts.any():
        return np.nan
    cumulative = np.cumsum(counts)
    middle = int(np.searchsorted(cumulative, cumulative[-1] / 2))
    position = middle + 1 - (cumulative[middle] - cumulative[-1] / 2) / counts[middle]
    return float(_SMALLEST_DEG * np.sinh((position - zero_bin) / _BINS_PER_UNIT))

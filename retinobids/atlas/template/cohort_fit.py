"""One template from the hemispheres of a cohort, or of a fold of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from retinobids.atlas.template.aggregate import Aggregator, Range, trimmed_range
from retinobids.atlas.template.energy import relative_vertex_area
from retinobids.atlas.template.placement import PlacedModel
from retinobids.atlas.template.registration import Registration, register
from retinobids.atlas.template.result import PatchMap
from retinobids.atlas.template.settings import TemplateSettings
from retinobids.core.mesh import Mesh

_STIFFNESS_FOLDS = 3
# About 2 square cm, in vertices of the paper's mesh. Less cannot place the model.
_LEAST_DATA = 200


@dataclass(frozen=True, eq=False)
class Contribution:
    """One hemisphere of a participant, read only when needed so that a cohort streams.

    Attributes
    ----------
    read
        Returns its map on the patch, followed by those of the two halves of its data, if any.
    """

    participant: str
    stimulus_deg: Range | None
    read: Callable[[], Sequence[PatchMap]]


@dataclass(frozen=True, eq=False)
class CohortFit:
    """The `registration` of the trimmed and corrected `aggregate`, and the plain `mean`."""

    registration: Registration
    aggregate: PatchMap
    mean: PatchMap
    range_deg: Range


def aggregate_parts(
    vertex_count: int, contributions: Sequence[Contribution], settings: TemplateSettings
) -> list[Aggregator]:
    """Return the sums of up to three parts of the cohort; a participant is in only one."""
    stimuli = {each.participant: each.stimulus_deg for each in contributions}
    range_deg = trimmed_range(list(stimuli.values()), settings.trim_fraction)
    parts = [Aggregator(vertex_count, range_deg) for _ in list(stimuli)[:_STIFFNESS_FOLDS]]
    part_of = {name: parts[number % len(parts)] for number, name in enumerate(stimuli)}
    for each in contributions:
        patch_map, own = each.read()[0], trimmed_range([each.stimulus_deg], settings.trim_fraction)
        if own and range_deg and own[1] < range_deg[1]:
            # Cortex beyond a smaller stimulus seems to prefer its rim, and would bias the mean.
            patch_map = patch_map.where(patch_map.eccentricity_deg <= own[1])
        part_of[each.participant].add(patch_map)
    return parts


def fit_cohort(
    patch: Mesh,
    placed: PlacedModel,
    contributions: Sequence[Contribution],
    settings: TemplateSettings,
    seed: int = 0,
) -> CohortFit | None:
    """Aggregate and register; None if too little cortex has estimates in enough hemispheres.

    Everything, the trimming and the stiffness included, comes from `contributions` alone.
    """
    parts = aggregate_parts(patch.vertex_count, contributions, settings)
    total = parts[0].merged(parts[1:])
    aggregate, range_deg = total.trimmed(settings)
    if aggregate.valid.sum() * relative_vertex_area(patch) < _LEAST_DATA:
        return None
    splits = []
    for held_out in parts if len(parts) > 1 else ():
        first, *rest = (part for part in parts if part is not held_out)
        splits.append((first.merged(rest).trimmed(settings)[0], held_out.trimmed(settings)[0]))
    registration = register(patch, aggregate, placed, settings, splits=splits, seed=seed)
    return CohortFit(registration, aggregate, total.mean(), range_deg)

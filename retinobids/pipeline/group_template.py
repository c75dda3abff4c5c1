"""A resampled cohort's templates and their leave-one-out errors, as independent jobs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from retinobids.atlas.template.cohort_fit import CohortFit, Contribution, fit_cohort
from retinobids.atlas.template.patch import OccipitalPatch
from retinobids.atlas.template.registration import residuals
from retinobids.atlas.template.result import ErrorRow, Space, TemplateSummary
from retinobids.atlas.template.settings import TemplateSettings
from retinobids.atlas.template.template import Template
from retinobids.atlas.template.validation import empty_tally, error_table, make_folds, tally_fold
from retinobids.core.cortex import HEMIS
from retinobids.core.mesh import Mesh
from retinobids.pipeline.cohort import ResampledCohort, participants_of
from retinobids.pipeline.executors import run_jobs
from retinobids.pipeline.options import Options

SPACE_NAMES: dict[Space, str] = {"L": "left", "R": "right", "sym": "pooled"}


@dataclass(frozen=True, eq=False)
class GroupTemplates:
    """What is written and what is reported. A pooled template is carried to each hemisphere too."""

    templates: Mapping[Space, Template]
    summaries: tuple[TemplateSummary, ...]
    errors: tuple[ErrorRow, ...]


def build_templates(
    cohort: ResampledCohort, settings: TemplateSettings, options: Options, resume_key: str
) -> GroupTemplates:
    """Fit and validate a template in each space that has enough participants."""
    jobs: dict[str, tuple[Space, tuple[str, ...]]] = {}
    for space, contributions in sorted(cohort.contributions.items()):
        labels = participants_of(contributions)
        if len(labels) >= settings.min_participants:
            name = f"{SPACE_NAMES[space]} template"
            jobs[name] = (space, ())
            for fold in make_folds(labels, settings.max_folds):
                jobs[f"{name} without sub-{fold[0]}"] = (space, fold)
    items = [
        (cohort.patches[space].mesh, cohort.contributions[space], left_out)
        for space, left_out in jobs.values()
    ]
    work = partial(_fit_or_validate, settings, options.random_seed)
    results = run_jobs(work, items, options, names=list(jobs), resume_key=resume_key)

    templates, summaries, tally = {}, [], empty_tally()
    for (space, left_out), result in zip(jobs.values(), results, strict=True):
        if left_out:
            tally += result
        elif result is not None:
            patch, found = cohort.patches[space], result.registration
            templates[space] = Template(patch, found.positions, found.placed)
            labels = participants_of(cohort.contributions[space])
            summaries.append(_summary(space, labels, patch, result))
    for hemi in HEMIS if "sym" in templates else ():
        carried = templates["sym"].carried_to(
            cohort.patches[hemi], cohort.symmetric_positions(hemi)
        )
        if carried.patch.mesh.vertex_count:
            templates[hemi] = carried
    errors = error_table(tally) if templates and tally.any() else ()
    return GroupTemplates(templates, tuple(summaries), errors)


def template_facts(summary: TemplateSummary) -> dict[str, Any]:
    """Return what is stored with a template about how it was made."""
    return {
        "Participants": [f"sub-{label}" for label in summary.participants],
        "EccentricityRange": summary.eccentricity_range_deg,
        "ModelStiffness": summary.stiffness,
        "CrossValidatedError": summary.stiffness_scores,
        "ResidualPolarAngle": summary.residual_angle_deg,
        "ResidualEccentricity": summary.residual_eccentricity_deg,
        "ResidualVertices": summary.residual_vertices,
        "FoldedTriangles": summary.folded_triangles,
    }


def _fit_or_validate(
    settings: TemplateSettings, seed: int, item: tuple[Mesh, Sequence[Contribution], Sequence[str]]
) -> Any:
    patch, contributions, left_out = item
    if left_out:
        return tally_fold(patch, contributions, left_out, settings, seed).astype(np.int32)
    return fit_cohort(patch, contributions, settings, seed)


def _summary(
    space: Space, participants: tuple[str, ...], patch: OccipitalPatch, fit: CohortFit
) -> TemplateSummary:
    found = fit.registration
    fitted = found.placed.inverse(found.positions)
    angle_deg, eccentricity_deg, vertices = residuals(fitted, fit.aggregate)
    return TemplateSummary(
        space=space,
        participants=participants,
        patch=patch.mesh,
        registered=found.positions,
        aggregate=fit.aggregate,
        fitted=fitted,
        eccentricity_range_deg=fit.range_deg,
        stiffness=found.stiffness,
        stiffness_scores=found.stiffness_scores,
        residual_angle_deg=angle_deg,
        residual_eccentricity_deg=eccentricity_deg,
        residual_vertices=vertices,
        folded_triangles=found.folded_triangles,
    )

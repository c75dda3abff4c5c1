"""Maps and areas predicted from a participant's anatomy and a template."""

from collections.abc import Mapping
from pathlib import Path

from retinobids.core.areas import visual_labels
from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import MissingInputError
from retinobids.core.findings.anatomy import HEMISPHERE_NOT_PREDICTED, SIMULATED_TEMPLATE
from retinobids.core.findings.finding import Severity
from retinobids.core.progress import stage
from retinobids.core.visual_field import elevation_deg
from retinobids.io.derivatives.group.template import read_template_source, read_templates
from retinobids.io.inputs.bundled import builtin_template_source, read_builtin_templates
from retinobids.records.plan import Plan, is_simulated
from retinobids.records.stages import Prediction, Predictions


def make_predictions(plan: Plan, cortices: Mapping[Hemi, Cortex]) -> Predictions:
    """Return what the plan's template, or else the built-in one, predicts."""
    with stage("Predicting from anatomy"):
        hemispheres = apply_template(plan.template, cortices)
    source = read_template_source(plan.template) if plan.template else builtin_template_source()
    findings = [
        HEMISPHERE_NOT_PREDICTED.found(
            f"Hemisphere {hemi} has no prediction: the template's cohort had no maps of it, or "
            "this participant's registration does not reach its visual areas.",
            hemi=hemi,
        )
        for hemi in HEMIS
        if hemi not in hemispheres
    ]
    if source.simulated:
        message = f"The template {source.name!r} was made from simulated people, not measured ones."
        level: Severity = "note" if is_simulated(plan.dataset_name) else "warning"
        findings.append(SIMULATED_TEMPLATE.found(message, level=level))
    return Predictions(hemispheres, tuple(findings), source)


def apply_template(
    template_dir: Path | None, cortices: Mapping[Hemi, Cortex]
) -> dict[Hemi, Prediction]:
    """Return a prediction for each hemisphere that has both a sphere and a template.

    A pooled template is read through the fsaverage_sym registration if there is one.
    """
    templates = read_templates(template_dir) if template_dir else read_builtin_templates()
    predictions = {}
    for hemi, cortex in cortices.items():
        if "sym" in templates and cortex.sphere_sym is not None:
            points = templates["sym"].at(cortex.sphere_sym)
        elif hemi in templates and cortex.sphere is not None:
            points = templates[hemi].at(cortex.sphere)
        else:
            continue
        if points.in_v1_to_v3.any():
            predictions[hemi] = Prediction(
                elevation_deg(points.elevation_deg, hemi),
                points.eccentricity_deg,
                visual_labels(points.labels),
                points.labels,
                points.size_deg,
            )
    if template_dir and not predictions:
        held = " and ".join(hemi for hemi in HEMIS if hemi in templates)
        raise MissingInputError(
            template_dir,
            f"the participant has no occipital registration to fsaverage for hemisphere {held}",
            "Check the surfaces and their sphere.reg, or leave out --template.",
        )
    return predictions

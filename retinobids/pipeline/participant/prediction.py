"""Maps and areas predicted from a participant's anatomy and a group's template."""

from collections.abc import Mapping
from pathlib import Path

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import MissingInputError
from retinobids.core.findings.anatomy import HEMISPHERE_NOT_PREDICTED
from retinobids.core.findings.finding import Finding
from retinobids.core.progress import stage
from retinobids.io.derivatives.template import read_templates
from retinobids.records.stages import Prediction, Predictions


def make_predictions(template_dir: Path | None, cortices: Mapping[Hemi, Cortex]) -> Predictions:
    """Return what the template predicts, if there is one."""
    if template_dir is None:
        return Predictions()
    with stage("Predicting from anatomy"):
        hemispheres = predict(template_dir, cortices)
    return Predictions(hemispheres, tuple(prediction_findings(hemispheres)))


def predict(template_dir: Path, cortices: Mapping[Hemi, Cortex]) -> dict[Hemi, Prediction]:
    """Return a prediction for each hemisphere that has both a registration and a template.

    A pooled template is read through the fsaverage_sym registration if there is one.
    `prediction_findings` names a hemisphere that is absent.
    """
    templates, predictions = read_templates(Path(template_dir)), {}
    for hemi, cortex in cortices.items():
        if "sym" in templates and cortex.sphere_sym is not None:
            points = templates["sym"].at(cortex.sphere_sym)
        elif hemi in templates and cortex.sphere is not None:
            points = templates[hemi].at(cortex.sphere)
        else:
            continue
        if points.in_v1_to_v3.any():
            predictions[hemi] = Prediction(*points.in_hemisphere(hemi))
    if not predictions:
        held = " and ".join(hemi for hemi in HEMIS if hemi in templates)
        raise MissingInputError(
            template_dir,
            f"the participant has no occipital registration to fsaverage for hemisphere {held}",
            "A template is applied through FreeSurfer's sphere.reg. Run recon-all or fMRIPrep, "
            "and give its subjects folder with --fs-subjects-dir.",
        )
    return predictions


def prediction_findings(predictions: Mapping[Hemi, Prediction]) -> list[Finding]:
    """Return a warning for each hemisphere that `predict` had to leave out."""
    return [
        HEMISPHERE_NOT_PREDICTED.found(
            f"Hemisphere {hemi} has no prediction: the template's cohort had no maps of it, or "
            "this participant has no sphere.reg for it.",
            hemi=hemi,
        )
        for hemi in HEMIS
        if hemi not in predictions
    ]

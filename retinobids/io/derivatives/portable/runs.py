"""Each raw run's reference image and its transform, under fMRIPrep's names."""

from collections.abc import Sequence

from retinobids.io.derivatives.writer import DerivativeWriter
from retinobids.io.formats.transforms import write_affine
from retinobids.io.formats.writers import write_volume
from retinobids.records.stages import RunReference


def write_run_references(writer: DerivativeWriter, references: Sequence[RunReference]) -> None:
    """Write `references`, which are in the order of the runs that are the `writer`'s sources."""
    for run, source in zip(references, writer.sources, strict=False):
        about = {"DistortionCorrected": run.distortion_corrected, "Sources": [source]}
        image = {"Description": "The run's mean after motion correction, in its median pose"}
        image_path = writer.paths.func(f"{run.name}_desc-coreg_boldref.nii.gz")
        write_volume(image_path, run.image, image | about)
        transform = {
            "Description": f"Resamples {image_path.name} onto the T1w, in ITK's format",
            "SpatialReference": writer.t1w,
        }
        path = writer.paths.func(f"{run.name}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt")
        write_affine(path, run.from_t1w, transform | about)

"""Occipital surfaces from a T1w alone, for participants who have no FreeSurfer surfaces."""

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.findings import Finding
from retinobids.core.volume import Volume
from retinobids.io.priors import read_brain_template
from retinobids.io.sources import TissueMaps
from retinobids.pipeline.progress import stage
from retinobids.pipeline.threads import thread_map
from retinobids.volume.segmentation.block import cut_block
from retinobids.volume.segmentation.lobes import build_lobe, find_white_matter
from retinobids.volume.segmentation.placement import place_template
from retinobids.volume.segmentation.settings import SegmentationSettings
from retinobids.volume.segmentation.tissues import classify_tissues


def build_cortices(
    t1w: Volume,
    tissue_maps: TissueMaps | None,
    settings: SegmentationSettings,
    nprocs: int,
    *,
    source: object = "The T1w",
) -> tuple[dict[Hemi, Cortex], list[Finding], dict[str, float]]:
    """Return each occipital lobe's surfaces, what the user should know, and quality metrics."""
    with stage("Finding the brain in the T1w"):
        template = read_brain_template()
        placement = place_template(t1w, template)
        block = cut_block(t1w, template, placement, settings)
    with stage("Segmenting the back of the brain"):
        inside = block.warped(template.outside_cerebrum_mm) < 1
        grey, white = (
            block.warped(p) * inside for p in (template.tissues.grey, template.tissues.white)
        )
        tissues = classify_tissues(block.t1w.data, grey, white, block.voxel_size_mm)
        white_matter = find_white_matter(block, tissues, template, settings)
    with stage("Building the occipital surfaces"):
        lobes = thread_map(
            lambda hemi: build_lobe(hemi, block, tissues, white_matter, settings), HEMIS, nprocs
        )
    return {lobe.cortex.hemi: lobe.cortex for lobe in lobes}, [], {}

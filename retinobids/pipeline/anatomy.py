"""Occipital surfaces from a T1w alone, for participants who have no FreeSurfer surfaces."""

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.findings import Finding
from retinobids.core.volume import Volume
from retinobids.io.priors import read_brain_template, read_tissue_probabilities
from retinobids.io.sources import TissueMaps
from retinobids.pipeline.progress import stage
from retinobids.pipeline.threads import thread_map
from retinobids.volume.segmentation.block import Block, cut_block
from retinobids.volume.segmentation.checks import Inspection
from retinobids.volume.segmentation.grids import unit_range
from retinobids.volume.segmentation.lobes import build_lobe, find_white_matter
from retinobids.volume.segmentation.masks import BlockPriors, template_priors, with_own_tissues
from retinobids.volume.segmentation.placement import place_template
from retinobids.volume.segmentation.settings import SegmentationSettings
from retinobids.volume.segmentation.tissues import classify_tissues

SURFACES_BUILT = Finding(
    "surfaces-built",
    "Surfaces built from the T1w can join the border atlas, but the anatomical template needs a "
    "spherical registration: for that, run FreeSurfer and give --fs-subjects-dir.",
    "note",
)


def build_cortices(
    t1w: Volume,
    tissue_maps: TissueMaps | None,
    settings: SegmentationSettings,
    nprocs: int,
    *,
    source: object = "The T1w",
) -> tuple[dict[Hemi, Cortex], list[Finding], dict[str, float]]:
    """Return each occipital lobe's surfaces, what the user should know, and quality metrics.

    Each surface is an open disc in the T1w's scanner RAS.

    Raises
    ------
    InputError
        If the segmentation fails. The message names `source`.
    """
    inspection = Inspection(source, findings=[SURFACES_BUILT])
    inspection.check_image(t1w)
    with stage("Finding the brain in the T1w"):
        t1w, template = unit_range(t1w), read_brain_template()
        placement = place_template(t1w, template)
        inspection.check_placement(placement)
        block = cut_block(t1w, template, placement, settings)
        priors = template_priors(block, template, settings.front_mm)
        inspection.check_coverage(block, priors)
    with stage("Segmenting the back of the brain"):
        if tissue_maps is not None:
            priors, finding = _use_tissue_maps(tissue_maps, block, priors)
            inspection.findings.append(finding)
        tissues = classify_tissues(block.t1w.data, priors.grey, priors.white, block.voxel_size_mm)
        inspection.check_tissues(tissues)
        white = find_white_matter(tissues, priors, settings)
        inspection.check_white_matter(white, tissues, priors)
        inspection.check_exposure(block, white, tissues)
    with stage("Building the occipital surfaces"):
        lobes = thread_map(
            lambda hemi: build_lobe(hemi, block, tissues, white, settings), HEMIS, nprocs
        )
    for lobe in lobes:
        inspection.check_lobe(lobe)
    cortices = {lobe.cortex.hemi: lobe.cortex for lobe in lobes}
    return cortices, inspection.findings, inspection.metrics


def _use_tissue_maps(
    maps: TissueMaps, block: Block, priors: BlockPriors
) -> tuple[BlockPriors, Finding]:
    own = with_own_tissues(priors, block, read_tissue_probabilities(maps))
    if own is None:
        return priors, Finding(
            "tissue-maps-ignored",
            f"{maps.white.name} does not match the T1w, so fMRIPrep's tissue maps were not used. "
            "Check that --fmriprep-dir holds this participant's results, from this T1w.",
        )
    return own, Finding("tissue-maps", "fMRIPrep's tissue maps guided the segmentation.", "note")

"""The works that a methods paragraph may cite, by the words that cite them."""

from retinobids.report.page import Prose

REFERENCES = {
    "Benson et al., 2014": (
        "Benson NC, Butt OH, Brainard DH, Aguirre GK (2014). Correction of distortion in flattened "
        "representations of the cortical surface allows prediction of V1-V3 functional "
        "organization from anatomy. PLoS Computational Biology 10(3), e1003538."
    ),
    "Corouge et al., 2003": (
        "Corouge I, Dojat M, Barillot C (2003). Statistical shape modeling of unfolded retinotopic "
        "maps for a visual areas probabilistic atlas. MICCAI 2003."
    ),
    "Dumoulin and Wandell, 2008": (
        "Dumoulin SO, Wandell BA (2008). Population receptive field estimates in human visual "
        "cortex. NeuroImage 39(2), 647-660."
    ),
    "Esteban et al., 2019": (
        "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust preprocessing "
        "pipeline for functional MRI. Nature Methods 16, 111-116."
    ),
    "Fischl, 2012": "Fischl B (2012). FreeSurfer. NeuroImage 62(2), 774-781.",
    "Greve and Fischl, 2009": (
        "Greve DN, Fischl B (2009). Accurate and robust brain image alignment using boundary-based "
        "registration. NeuroImage 48(1), 63-72."
    ),
    "Himmelberg et al., 2021": (
        "Himmelberg MM, Kurzawski JW, Benson NC, Pelli DG, Carrasco M, Winawer J (2021). "
        "Cross-dataset reproducibility of human retinotopic maps. NeuroImage 244, 118609."
    ),
    "Horton and Hoyt, 1991": (
        "Horton JC, Hoyt WF (1991). The representation of the visual field in human striate "
        "cortex. Archives of Ophthalmology 109(6), 816-824."
    ),
    "Schira et al., 2010": (
        "Schira MM, Tyler CW, Spehar B, Breakspear M (2010). Modeling magnification and anisotropy "
        "in the primate foveal confluence. PLoS Computational Biology 6(1), e1000651."
    ),
    "Vasseur et al., 2010": (
        "Vasseur F, Delon-Martin C, Bordier C, et al. (2010). fMRI retinotopic mapping at 3 T: "
        "benefits gained from correcting the spatial distortions due to static field "
        "inhomogeneity. Journal of Vision 10(12), 30."
    ),
    "Warnking et al., 2002": (
        "Warnking J, Dojat M, Guérin-Dugué A, et al. (2002). fMRI retinotopic mapping: step by "
        "step. NeuroImage 17(4), 1665-1683."
    ),
}


def with_references(sentences: list[str]) -> Prose:
    """Return the sentences as a paragraph, followed by the works that they cite."""
    text = " ".join(filter(None, sentences))
    return Prose(text, [reference for words, reference in REFERENCES.items() if words in text])

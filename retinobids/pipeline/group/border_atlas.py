"""The border atlases of a cohort's stored results."""

from collections.abc import Iterable

from retinobids.atlas.borders.build import build_atlas
from retinobids.atlas.borders.result import BorderAtlas
from retinobids.atlas.borders.settings import BorderAtlasSettings
from retinobids.core.areas import Border
from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.group import BORDER_ATLAS_LEFT_OUT
from retinobids.io.derivatives.stored import StoredParticipant


def build_border_atlases(
    participants: Iterable[StoredParticipant], settings: BorderAtlasSettings, *, seed: int = 0
) -> tuple[dict[Hemi, BorderAtlas], list[Finding]]:
    """Return an atlas for each hemisphere that can have one, and the findings of both.

    Participants with only a prediction from anatomy have no measured borders, and do not join.
    """
    borders: dict[Hemi, dict[str, tuple[Border, ...]]] = {hemi: {} for hemi in HEMIS}
    findings = []
    for participant in (each for each in participants if each.has_maps):
        for hemi in (hemi for hemi in HEMIS if hemi not in participant.rejected):
            try:
                written = participant.holds(participant.paths.borders(hemi))
                borders[hemi][participant.label] = participant.borders(hemi) if written else ()
            except InputError as error:
                message = f"sub-{participant.label} is left out of a border atlas. {error}"
                findings.append(BORDER_ATLAS_LEFT_OUT.found(message, hemi=hemi))
    atlases = {}
    for hemi in HEMIS:
        atlas, found = build_atlas(hemi, borders[hemi], settings, seed=seed)
        findings += found
        if atlas is not None:
            atlases[hemi] = atlas
    return atlases, findings

"""What is known of maps that were fitted elsewhere."""

from dataclasses import dataclass

from retinobids.core.settings import Checked, setting


@dataclass(frozen=True, kw_only=True)
class MapSettings(Checked):
    """What the files in `--maps-dir` do not say themselves."""

    threshold: float | None = setting(
        None,
        "Vertices below this have no estimate. It applies to the maps' own measure of confidence: "
        "their weight, their SNR, or their R² as a fraction.",
        least=0,
    )
    stimulus_radius_deg: float | None = setting(
        None, "How far from fixation the stimulus reached.", above=0, most=110
    )

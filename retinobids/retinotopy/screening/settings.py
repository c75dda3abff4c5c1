"""What the user can overrule in the screening of runs."""

from dataclasses import dataclass

from retinobids.core.settings import Checked, setting


@dataclass(frozen=True, kw_only=True)
class ScreeningSettings(Checked):
    """Noise that the brain shares, and runs that do not respond or agree."""

    noise_components: int | None = setting(
        None,
        "How many components of the noise in silent tissue are regressed out of each run. If "
        "unset, as many as improve the agreement between two halves of the data.",
        least=0,
        most=100,
    )
    keep_runs: tuple[str, ...] = setting(
        (),
        "Runs that count in full even if they seem silent or discordant, named as in the report, "
        "or `all`.",
    )

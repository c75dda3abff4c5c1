"""Whether the haemodynamic delay is one that a brain can have."""

from collections.abc import Iterable, Mapping

from retinobids.core.findings import Finding
from retinobids.retinotopy.phase.codes import Code
from retinobids.retinotopy.phase.delay import Delay

PLAUSIBLE_S = (2.5, 8.5)
MIN_COHERENCE = 0.6


def delay_findings(
    codes: Iterable[Code], delays: Mapping[Code, Delay], assumed_s: float
) -> list[Finding]:
    """Return a warning for each implausible delay, and a note for each one not measured."""
    findings = []
    for code in codes:
        if code in delays:
            findings += _judge(code.name, delays[code], assumed_s)
            continue
        used = (
            "the delay measured in the other runs was used"
            if delays
            else f"a delay of {assumed_s:g} s was assumed (setting phase.assumed_delay_s)"
        )
        message = (
            f"No pair of opposite {code.name} sweeps measures the haemodynamic delay, so {used}. "
            "An error in it, or in onset_s, shifts the whole map."
        )
        findings.append(Finding("assumed-delay", message, "note"))
    return list(dict.fromkeys(findings))


def _judge(name: str, delay: Delay, assumed_s: float) -> list[Finding]:
    if delay.coherence < MIN_COHERENCE:
        message = (
            f"The opposite {name} sweeps do not mirror each other (their delays agree to "
            f"{delay.coherence:.2f} of 1). Both may have run the same way, or the runs may be "
            "misaligned: check direction and period_s in the protocol."
        )
        return [Finding("wrong-direction", message)]
    low, high = PLAUSIBLE_S
    if low <= delay.mean_s <= high:
        return []
    message = (
        f"The {name} responses lag the stimulus by {delay.mean_s:.1f} s, where {low:g} to "
        f"{high:g} s is plausible. If the stimulus began {delay.mean_s - assumed_s:+.0f} s from "
        "the stated time, change onset_s in the protocol."
    )
    if low <= -delay.mean_s % delay.ambiguity_s <= high:
        message += " Exchanged directions give the same delay: check direction too."
    return [Finding("implausible-delay", message)]

"""The cohort's measurements, joined with participants.tsv, and its mean curves."""

from collections.abc import Mapping
from pathlib import Path

from retinobids.core.errors import InputError
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.group import MIXED_BANDS, NOT_IN_PARTICIPANTS, UNREAD_PARTICIPANTS
from retinobids.io.derivatives.stored import StoredParticipant
from retinobids.io.study.participants import participants_file, read_participants
from retinobids.io.study.tables import joinable, read_measurements
from retinobids.records.study import Study
from retinobids.retinotopy.measurements.curves import group_curves
from retinobids.retinotopy.measurements.result import BOTH, Measurements
from retinobids.retinotopy.measurements.summary import summarise


def study_measurements(participant: StoredParticipant) -> Measurements:
    """Return a participant's rows, without those that hold a rejected hemisphere."""
    stored, rejected = read_measurements(participant), participant.rejected
    gone = {*rejected, BOTH} if rejected else set()
    # The first release wrote no summary.
    summary = stored.summary or summarise(stored.areas)
    return Measurements(
        bins=tuple(row for row in stored.bins if row.hemi not in gone),
        meridians=tuple(row for row in stored.meridians if row.hemi not in gone),
        summary=tuple(row for row in summary if row.hemi not in gone),
    )


def build_study(
    bids_dir: Path, measurements: Mapping[str, Measurements]
) -> tuple[Study, list[Finding]]:
    """Return the study of the participants whose `measurements` are given by their labels."""
    columns, findings = _columns(bids_dir, list(measurements))
    curves = group_curves({label: each.bins for label, each in measurements.items()}, columns)
    return Study(measurements, columns, curves), findings + _band_findings(measurements)


def _columns(
    bids_dir: Path, labels: list[str]
) -> tuple[dict[str, Mapping[str, str]], list[Finding]]:
    path = participants_file(bids_dir)
    try:
        listed, columns = read_participants(path) if path else ([], {})
    except InputError as error:
        message = f"No column of participants.tsv is joined, since {error.fault}. {error.remedy}"
        return {}, [UNREAD_PARTICIPANTS.found(message)]
    unlisted = ", ".join(f"sub-{label}" for label in sorted({*labels} - {*listed}))
    message = f"participants.tsv does not list {unlisted}, whose columns are therefore n/a."
    return joinable(columns), [NOT_IN_PARTICIPANTS.found(message)] if columns and unlisted else []


def _band_findings(measurements: Mapping[str, Measurements]) -> list[Finding]:
    examples = {
        (row.band_inner_deg, row.band_outer_deg): label
        for label, each in measurements.items()
        for row in each.summary[:1]
    }
    bands = "; ".join(f"{a:g} to {b:g} degrees in sub-{k}" for (a, b), k in examples.items())
    message = f"Areas were measured in different bands of eccentricity, such as {bands}."
    return [MIXED_BANDS.found(message)] if len(examples) > 1 else []

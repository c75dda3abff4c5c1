"""Holding the protocol against a participant's runs."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Literal

from retinobids.core.errors import NoMatchError, UsageError
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.protocol import (
    ENTRY_UNMATCHED,
    ENTRY_UNUSED,
    PERIOD_TOO_SHORT,
    RUN_OUTLASTS_STIMULUS,
    STIMULUS_OUTLASTS_RUN,
)
from retinobids.io.inputs.dataset import all_run_entities
from retinobids.io.inputs.entities import Entities, describe_query, matches
from retinobids.io.inputs.filters import nearest_values
from retinobids.io.protocol.reader import Entry, Protocol
from retinobids.records.plan import PlannedRun
from retinobids.retinotopy.stimulus.blocks import Apertures

_MISSPELT_SIMILARITY = 0.8
_SHORTEST_NOTED_GAP_S = 60.0


def check_entries(
    protocol: Protocol, label: str, runs: Sequence[Entities], roots: Sequence[Path]
) -> list[Finding]:
    """Report entries that match none of a participant's runs, and refuse an evident misspelling.

    An entry is no misspelling if it matches somebody else's run in one of the datasets `roots`.
    """
    unused = [
        entry
        for entry in protocol.entries
        if not entry.from_preset
        and matches({"sub": label}, {"sub": entry.query.get("sub", ("*",))})
        and not any(matches(entities, entry.query) for entities in runs)
    ]
    nowhere = list(unused)
    others = (entities for root in roots for entities in all_run_entities(root))
    while nowhere and (entities := next(others, None)):
        nowhere = [entry for entry in nowhere if not matches(entities, entry.query)]
    undescribed = [
        entities
        for entities in runs
        if not any(matches(entities, entry.query) for entry in protocol.entries)
    ]
    findings = []
    for entry in unused:
        sought, hint = describe_query(entry.query), nearest_values(entry.query, runs)
        if entry not in nowhere:
            message = f"sub-{label} has no run that matches {sought} in the protocol."
            findings.append(ENTRY_UNUSED.found(message))
        elif _is_misspelt(entry, undescribed):
            raise NoMatchError(entry.source, f"no run matches {sought}", hint)
        else:
            message = f"No run of the dataset matches {sought} in the protocol."
            findings.append(ENTRY_UNMATCHED.found(message, remedy=hint))
    return findings


def _is_misspelt(entry: Entry, undescribed: Sequence[Entities]) -> bool:
    tasks = [entities.get("task", "").lower() for entities in undescribed]
    return any(
        get_close_matches(task.lower(), tasks, cutoff=_MISSPELT_SIMILARITY)
        for task in entry.query.get("task", ())
        if task
    )


def choose_method(
    runs: Sequence[PlannedRun], asked: Literal["phase", "prf"] | None
) -> Literal["phase", "prf"]:
    """Return the method asked for, else phase analysis if every stimulus allows it."""
    movies = [run.name for run in runs if any(isinstance(b, Apertures) for b in run.stimulus)]
    if movies and asked == "phase":
        raise UsageError(
            "--method phase",
            f"{movies[0]} shows apertures, which have no phase",
            "Use --method prf, or leave such runs out with `stimulus: none` in the protocol.",
        )
    return asked or ("prf" if movies else "phase")


def check_timing(run: PlannedRun) -> list[Finding]:
    """Compare how long the stimulus lasts with how long the run does."""
    length_s = run.shape[-1] * run.repetition_time_s
    findings, last_s = [], 0.0
    for block in run.stimulus:
        if isinstance(block, Apertures):
            end_s = block.onset_s + len(block.frames) * block.frame_s
            slack_s, keys = 2 * run.repetition_time_s, "`frame_s` and `onset_s`"
        else:
            end_s = block.onset_s + block.period_s if block.cycles is None else block.end_s
            slack_s, keys = block.period_s / 2, "`period_s`, `cycles` and `onset_s`"
            last_s = max(last_s, block.end_s)
            if block.period_s <= 2 * run.repetition_time_s:
                message = (
                    f"{run.name} is sampled every {run.repetition_time_s:g} s, too slowly for a "
                    f"period of {block.period_s:g} s."
                )
                findings.append(PERIOD_TOO_SHORT.found(message, runs=[run.name]))
        last_s = max(last_s, end_s)
        if end_s > length_s + slack_s:
            message = f"{run.name} lasts {length_s:g} s, but its stimulus runs until {end_s:g} s."
            remedy = f"Unless the scan was stopped early, check {keys}."
            findings.append(STIMULUS_OUTLASTS_RUN.found(message, runs=[run.name], remedy=remedy))
    if length_s - last_s > max(_SHORTEST_NOTED_GAP_S, length_s / 4):
        message = f"{run.name} lasts {length_s:g} s, but its stimulus ends at {last_s:g} s."
        findings.append(RUN_OUTLASTS_STIMULUS.found(message, runs=[run.name]))
    return findings

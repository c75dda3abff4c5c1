"""The runs that a protocol describes, without a dataset to match it against."""

import math
import re
from itertools import product

from retinobids.io.formats import limits
from retinobids.io.inputs.entities import RUN_ENTITIES, Query, matches
from retinobids.io.protocol.blocks import missing_keys
from retinobids.io.protocol.reader import Description, Protocol

LONGEST_LABEL = 24


def described_runs(protocol: Protocol) -> dict[str, Description]:
    """Return each kind of run by a name that is safe for a file, such as ``task-wedge_run-2``.

    An entry without a task, such as one for a session, is applied to each task that it changes.
    """
    count = sum(math.prod(map(len, entry.query.values())) for entry in protocol.entries)
    limits.check_limit(protocol.source, "kinds of run", count, limits.MAX_RUNS)
    matched = [entities for entry in protocol.entries for entities in _spell_out(entry.query)]
    tasks = [entities for entities in matched if "task" in entities]
    others = [entities for entities in matched if "task" not in entities]
    limits.check_limit(protocol.source, "kinds of run", len(tasks) * len(others), limits.MAX_RUNS)
    variants = [
        other | task
        for task, other in product(tasks, others)
        if protocol.describe(other | task) != protocol.describe(task)
    ]
    candidates = tasks + variants if tasks else others

    runs: dict[str, Description] = {}
    for entities in candidates:
        description = protocol.describe(entities)
        if description is None or (missing_keys(description) and _narrowed(entities, candidates)):
            continue
        name = _name(entities)
        while runs.setdefault(name, description) != description:
            name += "x"
    return runs


def _narrowed(entities: dict[str, str], candidates: list[dict[str, str]]) -> bool:
    """Tell whether another candidate is a special case, as ``wedgecw`` is of ``wedge*``."""
    query = {key: (value,) for key, value in entities.items()}
    return any(other != entities and matches(other, query) for other in candidates)


def _spell_out(query: Query) -> list[dict[str, str]]:
    return [
        {key: value for key, value in zip(query, values, strict=True) if value is not None}
        for values in product(*query.values())
    ]


def _name(entities: dict[str, str]) -> str:
    labels = {
        key: re.sub("[^A-Za-z0-9]", "", entities.get(key, ""))[:LONGEST_LABEL]
        for key in ("sub", *RUN_ENTITIES)
    }
    labels["task"] = labels["task"] or "any"
    return "_".join(f"{key}-{label}" for key, label in labels.items() if label)

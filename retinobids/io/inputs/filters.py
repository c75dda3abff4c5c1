"""`--bids-filter-file`, in the format that fMRIPrep uses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from retinobids.core.errors import NoMatchError, UsageError, suggestion
from retinobids.io.formats.files import read_json
from retinobids.io.inputs.entities import (
    ENTITY_NAMES,
    Entities,
    Query,
    describe_query,
    matches,
    short_name,
)
from retinobids.records.sources import BidsFile

# The last five are fMRIPrep's alone, and are accepted so that one file serves both programs.
_GROUPS = ("bold", "t1w", "fmap", "sbref", "t2w", "flair", "roi", "pet")
_KEYS = (*ENTITY_NAMES, "suffix", "extension", "datatype")


def read_filters(path: Path | None) -> dict[str, Query]:
    """Return the query for each kind of file (``bold``, ``t1w``, ``fmap``) that `path` limits."""
    filters: dict[str, Query] = {}
    for group, content in (read_json(path) if path else {}).items():
        if group.lower() not in _GROUPS:
            raise UsageError(path, f"{group!r} is no kind of file", suggestion(group, _GROUPS))
        if not isinstance(content, dict):
            raise UsageError(path, f"{group!r} holds no entities", 'Write {"task": "ring"} there.')
        query = {}
        for key, value in content.items():
            if key.lower() not in _KEYS:
                raise UsageError(path, f"{key!r} is no BIDS entity", suggestion(key, _KEYS))
            if key.lower() != "datatype":
                entity = short_name(key.lower())
                values = value if isinstance(value, list) else [value]
                query[entity] = tuple(one for item in values for one in _accepted(entity, item))
        filters[group.lower()] = query
    return filters


def _accepted(entity: str, value: Any) -> tuple[str | None, ...]:
    # A dump of pybids' Query enumeration reads "<Query.NONE: 1>".
    if value is None or "Query.NONE" in str(value):
        return (None,)
    if "Query.OPTIONAL" in str(value):
        return ("*", None)
    if "Query.ANY" in str(value) or "Query.REQUIRED" in str(value):
        return ("*",)
    if entity == "extension":
        return ("." + str(value).lstrip("."),)
    text = f"{value:g}" if isinstance(value, float) else str(value).strip()
    return (text.removeprefix(f"{entity}-"),)


def select(files: Sequence[BidsFile], query: Query, source: object, what: str) -> list[BidsFile]:
    """Return the `files` that `query` accepts, and refuse a query that rejects them all."""
    kept = [file for file in files if matches(file.entities, query)]
    if files and not kept:
        raise NoMatchError(
            source,
            f"no {what} matches {describe_query(query)}",
            nearest_values(query, [file.entities for file in files]),
        )
    return kept


def nearest_values(query: Query, existing: Sequence[Entities]) -> str:
    """Return a sentence on the first entity of `query` that rules out all that is left."""
    for key, accepted in query.items():
        kept = [entities for entities in existing if matches(entities, {key: accepted})]
        if not kept:
            sought = next((value for value in accepted if value), "")
            values = [entities[key] for entities in existing if key in entities]
            return f"Check `{key}`. {suggestion(sought, values)}"
        existing = kept
    return "Check its spelling."

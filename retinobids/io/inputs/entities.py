"""BIDS entities: reading them from names and comparing them as people spell them."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase

from bids.layout import Config

# The key in file names for each of pybids' names, which filter files use, in the order of BIDS.
_KEYS = {
    name: key[1]
    for config in ("bids", "derivatives")
    for name, entity in Config.load(config).entities.items()
    if (key := re.search(r"([a-z]+)-\(", entity.pattern))
} | {"participant": "sub"}
ENTITY_NAMES = tuple(dict.fromkeys([*_KEYS.values(), *_KEYS]))
_RUN_NAMES = {
    "session",
    "task",
    "acquisition",
    "ceagent",
    "reconstruction",
    "direction",
    "run",
    "chunk",
}
RUN_ENTITIES = tuple(key for name, key in _KEYS.items() if name in _RUN_NAMES)

Entities = Mapping[str, str]
# For each entity, the values that are accepted; None accepts its absence.
Query = Mapping[str, tuple[str | None, ...]]


def parse_name(name: str) -> dict[str, str]:
    """Return the entities of a file name, with its ``suffix`` (if any) and ``extension``.

    pybids would read ``task-wedge-ccw`` as ``wedge``, and drop the keys that it does not know.
    """
    stem, dot, extension = name.partition(".")
    entities = {"extension": dot + extension}
    for part in stem.split("_"):
        key, dash, value = part.partition("-")
        entities[key if dash else "suffix"] = value if dash else key
    return entities


def short_name(entity: str) -> str:
    """Return the key that file names use for `entity`."""
    return _KEYS.get(entity, entity)


def comparable(value: str) -> str:
    """Return a label in a form in which ``run-01`` is ``run-1`` and letter case does not count."""
    return (value.lstrip("0") or "0") if value.isdecimal() else value.lower()


def matches(entities: Entities, query: Query) -> bool:
    """Tell whether a file has an accepted value of every entity; ``*`` stands for any text."""

    def accepts(wanted: str | None, value: str | None) -> bool:
        if wanted is None or value is None:
            return wanted is value
        return comparable(wanted) == comparable(value) or fnmatchcase(value.lower(), wanted.lower())

    return all(
        any(accepts(wanted, entities.get(key)) for wanted in accepted)
        for key, accepted in query.items()
    )


def run_name(entities: Entities) -> str:
    """Return what tells a run from the participant's others; its echoes share the name."""
    return "_".join(f"{key}-{entities[key]}" for key in RUN_ENTITIES if key in entities)


def run_key(entities: Entities) -> tuple[str, ...]:
    """Return a key that sorts runs, and is equal for a raw run and its derivatives."""
    values = (comparable(entities.get(key, "")) for key in RUN_ENTITIES)
    return tuple(value.zfill(12) if value.isdecimal() else value for value in values)


def describe_query(query: Query) -> str:
    """Return a query as it could be typed."""
    parts = (
        f"{key}: {' or '.join('null' if value is None else value for value in values)}"
        for key, values in query.items()
    )
    return "{" + ", ".join(parts) + "}"

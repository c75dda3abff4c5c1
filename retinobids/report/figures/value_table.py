"""Nested plain values, such as settings or quality figures, as a folded table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from retinobids.report.page import MISSING, Cell, Table


def value_table(title: str, caption: str, values: Mapping[str, Any]) -> list[Table]:
    """Return a table with a row for each value under its dotted name; none without values."""
    rows = [[Cell(name), Cell(text)] for name, text in _leaves(values, "")]
    return [Table(title, caption, ["Name", "Value"], rows, folded=True)] if rows else []


def _leaves(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value, start=1))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, f"{name}.{key}" if name else str(key))
    else:
        yield name, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return _text(value.tolist())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.4g}" if np.isfinite(value) else MISSING
    return MISSING if value is None else str(value)

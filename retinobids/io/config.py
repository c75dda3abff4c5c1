"""The `--config` file, which changes the settings."""

import math
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from retinobids.core.errors import UsageError, suggestion
from retinobids.io.formats.yaml_file import read_yaml
from retinobids.records.settings import Settings


def load_settings(path: Path | None) -> Settings:
    """Return the defaults, changed by the YAML file at `path` if there is one."""
    return Settings() if path is None else _section(Settings, read_yaml(path), path, "")


def _section(kind: Any, given: Any, path: Path, prefix: str) -> Any:
    names = [entry.name for entry in fields(kind)]
    if given is None:
        return kind()
    if not isinstance(given, dict):
        fault = f"{prefix.rstrip('.') or 'the file'} must hold keys and values"
        raise UsageError(path, fault, f"Its keys are {', '.join(names)}.")
    values, hints = {}, get_type_hints(kind)
    for spelling, value in given.items():
        name = str(spelling).strip().lower().replace("-", "_")
        if name not in names:
            raise UsageError(path, f"{prefix}{spelling} is not a setting", _nearest(kind, name))
        if name in values:
            raise UsageError(path, f"{prefix}{name} is given twice", "Keep one.")
        if is_dataclass(hints[name]):
            values[name] = _section(hints[name], value, path, f"{name}.")
        else:
            values[name] = _value(hints[name], value, path, prefix + name)
    try:
        return kind(**values)
    except ValueError as error:
        raise UsageError(path, f"{prefix}{error}", "Change it, or leave it out.") from error


def _nearest(kind: Any, name: str) -> str:
    """Point to the section that has a key of this name, or else to the nearest spelling."""
    for section, hint in get_type_hints(Settings).items():
        if name in get_type_hints(hint):
            return f"It belongs, indented, under '{section}:'."
    return suggestion(name, (entry.name for entry in fields(kind)))


def _value(hint: Any, value: Any, path: Path, key: str) -> Any:
    text = str(value).strip().lower()
    choices: dict[str, Any] = {}
    if type(None) in get_args(hint):
        return None if value is None else _value(get_args(hint)[0], value, path, key)
    if hint is str:
        return str(value)
    if hint is bool:
        choices = {"true": True, "false": False, "yes": True, "no": False}
    elif get_origin(hint) is Literal:
        choices = {str(choice).lower(): choice for choice in get_args(hint)}
    if choices:
        if text not in choices:
            raise UsageError(path, f"{key} cannot be {value!r}", suggestion(text, choices))
        return choices[text]
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (hint is int and not number.is_integer()):
        wanted = "a whole number" if hint is int else "a number, such as 1.5"
        raise UsageError(path, f"{key} cannot be {value!r}", f"Give {wanted}.")
    return hint(number)

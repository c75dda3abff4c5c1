"""YAML as people type it: protocols and settings."""

import re
from pathlib import Path
from typing import Any

import yaml

from retinobids.core.errors import InputError, RetinobidsError
from retinobids.io.formats.files import read_text
from retinobids.io.formats.limits import MAX_TEXT_VALUES

# What word processors and web pages put in place of ASCII.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MERGE_TAG = "tag:yaml.org,2002:merge"


def read_yaml(
    path: Path, *, typed: bool = True, error: type[RetinobidsError] = InputError
) -> dict[str, Any]:
    """Return the mapping in a YAML file; an empty file gives an empty one.

    Keys are text, and one that is repeated is refused. Numbers are decimal, so that ``010`` is
    ten and ``1e-3`` is a number, neither of which holds in YAML 1.1.

    Parameters
    ----------
    typed
        False keeps every value as the text that was typed, or None where it is empty.
    error
        The class to raise for faults in the content.
    """
    text = read_text(path).translate(_TYPOGRAPHY)
    text = re.sub(r"(?m)^```\w*$", "", text)  # Copied from a page along with the example.
    # A tab that starts a line would be as wide as the editor likes; elsewhere it is a space.
    text = re.sub(r"(?m)(?<=\S)[ \t]+$|^[ \t]+$", "", text)
    text = re.sub(r"(?<=\S)( *\t)+", " ", text)
    remaining = MAX_TEXT_VALUES

    def convert(node: yaml.Node) -> Any:
        nonlocal remaining
        remaining -= 1
        if remaining < 0:
            raise error(path, f"it holds more than {MAX_TEXT_VALUES:,} values", "Shorten it.")
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node, typed)
        if isinstance(node, yaml.SequenceNode):
            return [convert(item) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            where = f"{path}, line {key.start_mark.line + 1}"
            if key.tag == _MERGE_TAG:
                bases = convert(value)
                for base in bases if isinstance(bases, list) else [bases]:
                    if not isinstance(base, dict):
                        raise error(where, "only mappings can be merged", "Write the keys out.")
                    merged = base | merged
            elif not isinstance(key, yaml.ScalarNode):
                raise error(where, "a key must be a single word", "Write `key: value`.")
            elif key.value in own:
                raise error(where, f"the key {key.value!r} is repeated", "Keep one.")
            else:
                own[key.value] = convert(value)
        return merged | own

    try:
        root = yaml.compose(text, yaml.SafeLoader)
        content = None if root is None else convert(root)
    except RecursionError:
        raise error(path, "it is nested too deeply", "Write the values out.") from None
    except yaml.YAMLError as fault:
        mark = getattr(fault, "problem_mark", None)
        problem = getattr(fault, "problem", None) or str(fault).partition("\n")[0]
        raise error(
            f"{path}, line {mark.line + 1}" if mark else path,
            f"it is not valid YAML: {problem}",
            "Indent with spaces, not tabs, put a space after each colon, and close each bracket.",
        ) from fault
    if content is not None and not isinstance(content, dict):
        raise error(path, "it does not hold keys and values", "Write lines of `key: value`.")
    return content or {}


def _scalar(node: yaml.ScalarNode, typed: bool) -> Any:
    text = node.value
    if node.style:
        return text
    if text.lower() in ("", "~", "null"):
        return None
    if not typed:
        return text
    if _DECIMAL.fullmatch(text):
        return int(text) if re.fullmatch(r"[-+]?\d{1,30}", text) else float(text)
    return _WORDS.get(text.lower(), text)

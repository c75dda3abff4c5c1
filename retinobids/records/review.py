"""A reviewer's verdict, and what ties saved corrections to the results that they were made on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from retinobids.core.cortex import HEMI_NAMES, Hemi

# Of the file that the report's editor saves. A change of meaning raises the version.
CORRECTIONS_FORMAT, CORRECTIONS_VERSION = "retinobids corrections", 1
VERDICTS = ("accepted", "rejected")


@dataclass(frozen=True)
class Review:
    """What a reviewer said of a hemisphere. A comment may stand without a verdict."""

    verdict: Literal["accepted", "rejected"] | None
    comment: str


@dataclass(frozen=True)
class Identity:
    """Digests of each hemisphere's triangles, and of its automatic labels."""

    meshes: Mapping[Hemi, str]
    results: Mapping[Hemi, str]


def describe_rejection(hemi: Hemi, comment: str) -> str:
    """Return a sentence for the lists of what a group leaves out."""
    said = f': "{" ".join(comment.split())}"' if comment else ""
    return f"A reviewer rejected the {HEMI_NAMES[hemi]} hemisphere{said}."

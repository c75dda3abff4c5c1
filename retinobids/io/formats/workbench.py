"""What Connectome Workbench reads beside GIFTI: a map's palette, and a list of files to open."""

from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree import ElementTree

from retinobids.core.cortex import HEMI_NAMES, Hemi

SPEC_TYPES = {
    ".surf.gii": "SURFACE",
    ".func.gii": "METRIC",
    ".shape.gii": "METRIC",
    ".label.gii": "LABEL",
    ".nii.gz": "VOLUME",
}


@dataclass(frozen=True)
class Palette:
    """One of Workbench's own palettes, whose halves colour negative and positive values alike.

    Attributes
    ----------
    limits
        The absolute values at the middle and at both ends; percentiles of the map if `by_percent`.
    inversion
        ``POSITIVE_WITH_NEGATIVE`` exchanges the halves, ``POSITIVE_NEGATIVE_SEPARATE`` turns each.
    """

    name: str
    limits: tuple[float, float] = (2, 98)
    by_percent: bool = True
    inversion: str = "OFF"
    shows_zero: bool = True

    def as_xml(self) -> str:
        """Return the value of a map's ``PaletteColorMapping``."""
        low, high = self.limits
        scale = {"ScaleMode": "MODE_USER_SCALE"}
        scale["UserScaleValues"] = f"{-high:g} {-low:g} {low:g} {high:g}"
        if self.by_percent:
            scale = {"ScaleMode": "MODE_AUTO_SCALE_ABSOLUTE_PERCENTAGE"}
            scale["AutoScaleAbsolutePercentageValues"] = f"{low:g} {high:g}"
        settings = {
            **scale,
            "PaletteName": self.name,
            "InterpolatePalette": "true",
            "InvertPalette": self.inversion,
            "DisplayPositiveData": "true",
            "DisplayZeroData": str(self.shows_zero).lower(),
            "DisplayNegativeData": "true",
        }
        root = ElementTree.Element("PaletteColorMapping", Version="1")
        for key, value in settings.items():
            ElementTree.SubElement(root, key).text = value
        return ElementTree.tostring(root, "unicode")


def spec_text(files: Iterable[tuple[str, Hemi | None, bool]]) -> str:
    """Return a spec file of relative names, each with its hemisphere and whether to load it."""
    root = ElementTree.Element("CaretSpecFile", Version="1.0")
    ElementTree.SubElement(root, "MetaData")
    for name, hemi, is_selected in files:
        ElementTree.SubElement(
            root,
            "DataFile",
            Structure=f"Cortex{HEMI_NAMES[hemi].capitalize()}" if hemi else "Invalid",
            DataFileType=next(kind for end, kind in SPEC_TYPES.items() if name.endswith(end)),
            Selected=str(is_selected).lower(),
        ).text = name
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n"

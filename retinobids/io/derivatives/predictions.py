"""A participant's prediction from anatomy, in files that each name the template."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from retinobids.atlas.template.result import TemplateSource
from retinobids.core.areas import EXTENDED_LABELS
from retinobids.core.cortex import Hemi
from retinobids.core.volume import Volume
from retinobids.io.derivatives.names import ATLAS
from retinobids.io.derivatives.sidecars import describe_map
from retinobids.io.derivatives.writer import DerivativeWriter
from retinobids.io.formats import writers

_AREAS = {"Description": "Visual areas predicted from anatomy alone"}


@dataclass(frozen=True)
class PredictionWriter:
    """Writes beside the measured results of `writer`, whose sources are the anatomy's files."""

    writer: DerivativeWriter
    template: TemplateSource

    @property
    def about(self) -> dict[str, Any]:
        """What every sidecar says of the template."""
        return {"Template": self.template.as_sidecar()}

    def surface(self, hemi: Hemi, maps: Mapping[str, np.ndarray], labels: np.ndarray) -> None:
        """Write one hemisphere's maps, and its values of `EXTENDED_LABELS`."""
        paths, start = self.writer.paths, f"hemi-{hemi}_space-fsnative_{ATLAS}"
        for name, values in maps.items():
            path = paths.anat(f"{start}_desc-{name}_statmap.func.gii")
            self.writer.named_map(path, hemi, values, name, "Predicted", **self.about)
        about = self.writer.on_surface(hemi, _AREAS | self.about)
        path = paths.anat(f"{start}_dseg.label.gii")
        writers.write_labels(path, labels, hemi, about, names=EXTENDED_LABELS)

    def volumes(self, maps: Mapping[str, Volume], labels: Volume) -> None:
        """Write maps and areas on the T1w's grid, and the table of the areas' names."""
        paths, space = self.writer.paths, self.writer.in_volume(self.about)
        for name, volume in maps.items():
            path = paths.anat(f"space-T1w_{ATLAS}_desc-{name}_statmap.nii.gz")
            writers.write_volume(path, volume, describe_map(name, "Predicted") | space)
        writers.write_volume(paths.anat(f"space-T1w_{ATLAS}_dseg.nii.gz"), labels, _AREAS | space)
        self.writer.area_names(ATLAS, EXTENDED_LABELS)

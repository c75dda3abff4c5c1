"""A run that is read one volume at a time, so that memory need not hold it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from retinobids.core.volume import Volume
from retinobids.volume.grids import canonical


@dataclass(frozen=True, eq=False)
class Frames:
    """`count` volumes on one grid. Each call of `read` yields their arrays from the first on."""

    count: int
    affine: np.ndarray
    read: Callable[[], Iterator[np.ndarray]]

    @classmethod
    def of(cls, run: Volume) -> "Frames":
        """Return the volumes of a 4-D image."""
        return cls(run.data.shape[3], run.affine, lambda: iter(np.moveaxis(run.data, 3, 0)))

    def volumes(self, wanted: np.ndarray | None = None) -> Iterator[Volume]:
        """Yield all volumes, or those marked in `wanted`, along the axes nearest to RAS."""
        wanted = np.ones(self.count, bool) if wanted is None else wanted
        arrays = compress(islice(self.read(), np.flatnonzero(wanted)[-1] + 1), wanted)
        order, affine = io_orientation(self.affine), None
        for data in arrays:  # As `canonical`, which would work out the order anew each time.
            affine = canonical(Volume(data, self.affine)).affine if affine is None else affine
            yield Volume(apply_orientation(data, order), affine)

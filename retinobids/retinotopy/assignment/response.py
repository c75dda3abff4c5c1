"""A complex response with its noise, in voxels or on the cortex."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Response:
    """Complex amplitudes at n places.

    Attributes
    ----------
    values
        (n,) from all the data; 0 where there are none.
    variance
        (n,) of the real or the imaginary part; infinite where there are no data.
    noise
        (n, k) samples of the error alone.
    parts
        (n,) from named parts of the data.
    shares
        The share of the precision that a part has, if that is not a half.
    """

    values: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    parts: Mapping[str, np.ndarray]
    shares: Mapping[str, float] = field(default_factory=dict)

    @property
    def snr(self) -> np.ndarray:
        """Amplitude over noise; its inverse is the standard error of the phase in radians."""
        return np.abs(self.values) / np.sqrt(self.variance)

    def columns(self) -> np.ndarray:
        """Return the values, the parts and the noise side by side, for a linear operator."""
        return np.column_stack([self.values, *self.parts.values(), self.noise])

    def from_columns(self, columns: np.ndarray, variance: np.ndarray) -> "Response":
        """Return a response with the same parts as this one, from its transformed `columns`."""
        parts = {name: columns[:, 1 + k] for k, name in enumerate(self.parts)}
        return Response(columns[:, 0], variance, columns[:, 1 + len(parts) :], parts, self.shares)

    def take(self, indices: np.ndarray | slice) -> "Response":
        """Return the response at some of its places."""
        return self.from_columns(self.columns()[indices], self.variance[indices])

"""Tables with a row for each grid point, held whole only while they are small."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from phono3py_pcp.tensors.arrays import Floats, Ints

_WHOLE_BYTES = 2**30


class PointTable:
    """A table of the whole mesh, or on dense meshes of the points that are asked for."""

    def __init__(
        self, tabulate: Callable[[Ints], Floats], num_points: int, row_bytes: int, piece_bytes: int
    ) -> None:
        self._tabulate = tabulate
        fits = num_points * row_bytes <= _WHOLE_BYTES
        self._whole = tabulate(np.arange(num_points)) if fits else None
        # How many distinct points to ask for at once.
        self.most_points = 2**40 if fits else max(8, piece_bytes // row_bytes)

    def covering(self, points: Ints) -> tuple[Floats, Ints]:
        """Return a table that holds the points, and their rows in it."""
        if self._whole is not None:
            return self._whole, points
        distinct, rows = np.unique(points, return_inverse=True)
        return self._tabulate(distinct), rows.reshape(points.shape)

"""Tables with a row for each grid point, held whole only while they are small."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.phonons.stars import split_vectors
from phono3py_pcp.simd.vectors import padded
from phono3py_pcp.tensors.arrays import Floats, Ints

_WHOLE_BYTES = 2**30
T = TypeVar("T")


class PointTable(Generic[T]):
    """A table of the whole mesh, or on dense meshes of the points that are asked for."""

    def __init__(
        self, tabulate: Callable[[Ints], T], mesh: Mesh, row_bytes: int, piece_bytes: int
    ) -> None:
        self.tabulate, self._num_points = tabulate, len(mesh.addresses)
        fits = not mesh.holds_stars_only and self._num_points * row_bytes <= _WHOLE_BYTES
        self._held = self.whole if fits else None
        # How many points to ask for at once.
        self.most_points = 2**40 if fits else max(8, piece_bytes // row_bytes)

    @cached_property
    def whole(self) -> T:
        """The table of every point, whatever its size."""
        return self.tabulate(np.arange(self._num_points))

    def covering(self, points: Ints) -> tuple[T, Ints]:
        """Return a table that holds tuples of points (tuples, n), and their rows in it.

        Only the first points repeat often. The others keep their order, which follows the
        lines of the mesh.
        """
        if self._held is not None:
            return self._held, points
        is_new = np.diff(points[:, 0], prepend=-1) != 0
        listed = np.concatenate([points[is_new, 0], *points.T[1:]])
        rows = np.empty_like(points)
        rows[:, 0] = np.cumsum(is_new) - 1
        rows[:, 1:] = np.arange(is_new.sum(), len(listed)).reshape(-1, len(points)).T
        return self.tabulate(listed), rows


def vector_table(mesh: Mesh, dtype: Any, piece_bytes: int) -> PointTable[Floats]:
    """Return the table of `split_vectors`."""
    row_bytes = 2 * mesh.num_bands * padded(mesh.num_bands) * np.dtype(dtype).itemsize
    return PointTable(
        lambda points: split_vectors(mesh.stars, points, dtype), mesh, row_bytes, piece_bytes
    )

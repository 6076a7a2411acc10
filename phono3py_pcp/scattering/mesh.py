"""The mesh of wave vectors with its phonons, as the kernels see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phono3py_pcp.tensors.arrays import Bools, Complexes, Floats, Ints, box_index
from phono3py_pcp.tensors.phonons import Phonons

# Frequencies that agree to this many decimals (THz) share one occupation number.
_LEVEL_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Mesh:
    """Grid points in the Brillouin zone. One on its surface is listed once for each image."""

    shape: Ints  # (3,)
    addresses: Ints  # (points, 3)
    # The images of the k-th point of `box_points(shape)` are first_image[k : k + 2].
    first_image: Ints
    # q·l = Σ_i address_i (l @ cell_axes)_i / shape_i; the identity unless the grid is generalized
    cell_axes: Ints
    steps: Ints  # (3, 3), the addresses of the edges of one cell of the mesh
    phonons: Phonons
    cutoff_frequency: float  # THz; modes at or under it do not scatter
    degenerate_ids: Ints  # (points, bands), the lowest band of each mode's degenerate set
    tetrahedra: Ints  # (sets, 24, 4, 3), addresses around a point
    # grid point -> its irreducible triplets (triplets, 3) and their multiplicities
    find_triplets: Callable[[int], tuple[Ints, Ints]]
    kelvin_to_thz: float

    @property
    def size(self) -> int:
        """The number of distinct wave vectors."""
        return int(self.shape.prod())

    @property
    def num_bands(self) -> int:
        """The number of bands."""
        return self.phonons.frequencies.shape[1]

    @cached_property
    def active(self) -> Bools:
        """Which modes (points, bands) are above the cutoff."""
        return self.phonons.frequencies > self.cutoff_frequency

    @cached_property
    def levels(self) -> tuple[Floats, Ints]:
        """The distinct frequencies, and the index (points, bands) of each mode among them."""
        frequencies = np.where(self.active, self.phonons.frequencies, np.inf)
        _, first, index = np.unique(
            frequencies.round(_LEVEL_DECIMALS), return_index=True, return_inverse=True
        )
        return frequencies.ravel()[first], index.reshape(frequencies.shape).astype(np.int32)

    def point_at(self, addresses: Ints) -> Ints:
        """Return the first image of the points at any addresses (..., 3)."""
        return self.first_image[box_index(addresses, self.shape)]

    def find(self, addresses: Ints) -> Ints:
        """Return the points at addresses (points, 3): the very image if listed, else the first."""
        index = box_index(addresses, self.shape)
        found, ends = self.first_image[index], self.first_image[index + 1]
        unsure = np.flatnonzero(ends - found > 1)
        candidates = found[unsure]
        while len(unsure):
            matches = (self.addresses[candidates] == addresses[unsure]).all(axis=1)
            found[unsure[matches]] = candidates[matches]
            going_on = ~matches & (candidates + 1 < ends[unsure])
            unsure, candidates = unsure[going_on], candidates[going_on] + 1
        return found

    def is_umklapp(self, points: Ints) -> Bools:
        """Tell for tuples of points whether no choice of their images sums to zero."""
        index = box_index(self.addresses[points[:, :-1]], self.shape)
        first = self.first_image[index]
        counts = self.first_image[index + 1] - first
        umklapp = np.ones(len(points), dtype=bool)
        for choice in np.ndindex(*counts.max(axis=0)):
            rows = np.flatnonzero((counts > choice).all(axis=1))
            wanted = -self.addresses[first[rows] + choice].sum(axis=1)
            umklapp[rows] &= (self.addresses[self.find(wanted)] != wanted).any(axis=1)
        return umklapp

    def vectors(self, points: Ints | slice) -> Complexes:
        """Return u / sqrt(f), (points, 3 atoms, bands), zero under the cutoff.

        A vertex between these vectors has the square |V|² / (f0 f1 ...).
        """
        frequencies = np.where(self.active[points], self.phonons.frequencies[points], np.inf)
        return self.phonons.displacements(points) / np.sqrt(frequencies)[:, None]

    def degenerate_mean(self, grid_point: int, bands: Ints) -> Floats:
        """Return the matrix that averages values of `bands` over degenerate sets.

        As in phono3py, a set that is only partly among the bands is left as it is.
        """
        ids = self.degenerate_ids[grid_point]
        together = ids[bands, None] == ids[bands]
        sizes = np.bincount(ids)[ids[bands]]
        return np.where(together.sum(axis=1) == sizes, together / sizes, np.eye(len(bands)))

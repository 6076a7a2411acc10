"""The three-phonon vertex of a PCP model, on the hits of one triplet."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.scattering import complex_simd as cx
from phono3py_pcp.scattering import hits as hit_list
from phono3py_pcp.scattering import simd
from phono3py_pcp.scattering.amplitudes import Amplitudes
from phono3py_pcp.scattering.mesh import Mesh
from phono3py_pcp.scattering.simd import LANES, inline
from phono3py_pcp.scattering.tables import PointTable
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.model import PCPModel


class PCPState(NamedTuple):
    """What the kernel reads and scribbles on for one grid point."""

    table: Floats  # see `Amplitudes`
    rows: Ints  # (triplets, 3), rows of the table
    bands: Ints  # the band of each slot
    pair: Floats  # (1, 2, 3 × padded rank), the 2×2 permanents of the first two phonons


class PCPVertex:
    """Prepares the kernel's state from a model."""

    def __init__(self, model: PCPModel, mesh: Mesh, dtype: Any = np.float32) -> None:
        amplitudes = Amplitudes(model, mesh, dtype)
        self._table = PointTable(
            amplitudes.tabulate, len(mesh.addresses), amplitudes.bytes_per_point
        )
        self._pair_shape = (1, 2, amplitudes.width)
        self.most_triplets = self._table.most_points // 2

    def state(self, triplets: Ints, bands: Ints) -> PCPState:
        """Return the state for any triplets."""
        table, rows = self._table.covering(triplets)
        return PCPState(table, rows, bands, cx.aligned_zeros(self._pair_shape, table.dtype))


@inline
def squared_vertices(state: PCPState, triplet: int, hits: Ints, count: int, out: Floats) -> None:
    """Put |V|² / (f0 f1 f2) of each hit in `out`."""
    simd.keep_loops_rolled()
    table, pair = state.table, state.pair
    row0, row1, row2 = state.rows[triplet, 0], state.rows[triplet, 1], state.rows[triplet, 2]
    rank = table.shape[3] // 3
    held = -1
    for index in range(count):
        _, slot, band1, band2 = hit_list.unpack(hits[index])
        if held != hit_list.pack(0, slot, band1, 0):
            held = hit_list.pack(0, slot, band1, 0)
            first, second = (row0, state.bands[slot]), (row1, band1)
            for term in range(0, rank, LANES):
                a0, b0 = cx.load(table, first, term), cx.load(table, second, term)
                a1, b1 = cx.load(table, first, rank + term), cx.load(table, second, rank + term)
                last = 2 * rank + term
                a2, b2 = cx.load(table, first, last), cx.load(table, second, last)
                cx.store(pair, (0,), term, cx.plus_product(cx.times(a1, b2), a2, b1))
                cx.store(pair, (0,), rank + term, cx.plus_product(cx.times(a0, b2), a2, b0))
                cx.store(pair, (0,), last, cx.plus_product(cx.times(a0, b1), a1, b0))
        out[index] = cx.squared_dot(pair, (0,), table, (row2, band2))

"""The three-phonon vertex of a PCP model, on the processes of one triplet."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.scattering import process_lists as process_list
from phono3py_pcp.scattering.amplitudes import Amplitudes
from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import inline
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.model import PCPModel


class PCPState(NamedTuple):
    """What the kernel reads and scribbles on for one grid point."""

    table: Floats  # see `Amplitudes`
    rows: Ints  # (triplets, 3), rows of the table
    bands: Ints  # the band of each slot
    pair: Floats  # like a row of the table: the 2×2 permanents of the first two phonons


class PCPVertex:
    """Prepares the kernel's state from a model."""

    def __init__(self, model: PCPModel, mesh: Mesh, dtype: Any = np.float32) -> None:
        amplitudes = Amplitudes(model, mesh, dtype)
        self._table = amplitudes.table()
        self._length = amplitudes.length
        self.most_triplets = self._table.most_points // 2

    def state(self, triplets: Ints, bands: Ints) -> PCPState:
        """Return the state for any triplets."""
        table, rows = self._table.covering(triplets)
        return PCPState(table, rows, bands, cx.aligned_zeros((self._length,), table.dtype))


@inline
def squared_vertices(
    state: PCPState, triplet: int, processes: Ints, count: int, out: Floats
) -> None:
    """Put |V|² / (f0 f1 f2) of each process in `out`."""
    simd.keep_loops_rolled()
    table, pair = state.table, state.pair
    row0, row1, row2 = state.rows[triplet, 0], state.rows[triplet, 1], state.rows[triplet, 2]
    held = -1
    for index in range(count):
        _, slot, band1, band2 = process_list.unpack(processes[index])
        if held != process_list.pack(0, slot, band1, 0):
            held = process_list.pack(0, slot, band1, 0)
            first, second = (row0, state.bands[slot]), (row1, band1)
            for at in range(0, len(pair) // cx.PACKED, 3):
                a0, b0 = cx.load_packed(table, first, at), cx.load_packed(table, second, at)
                a1, b1 = cx.load_packed(table, first, at + 1), cx.load_packed(table, second, at + 1)
                a2, b2 = cx.load_packed(table, first, at + 2), cx.load_packed(table, second, at + 2)
                cx.store_packed(pair, (), at, cx.crossed(a1, b1, a2, b2))
                cx.store_packed(pair, (), at + 1, cx.crossed(a0, b0, a2, b2))
                cx.store_packed(pair, (), at + 2, cx.crossed(a0, b0, a1, b1))
        out[index] = cx.squared_dot(pair, (), table, (row2, band2))

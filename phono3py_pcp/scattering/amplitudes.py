"""The amplitudes A(Q) of a PCP model's factor vectors on phonons, laid out for the kernels."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.phonons.stars import Stars, load_vectors
from phono3py_pcp.phonons.tables import PointTable
from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import LANES, inline, kernel, padded
from phono3py_pcp.tensors.arrays import Complexes, Floats, Ints, run_bounds
from phono3py_pcp.tensors.model import PCPModel

# Where the table is made piece by piece, a piece is used while it is still in the cache.
_PIECE_BYTES = 2**23


class _Factors(NamedTuple):
    """The factors by cell. A *sheet* is a run of cells with one coordinate on the first axis."""

    values: Floats  # (cells, 3 atoms × n × padded rank), in the order of a table's row
    sheet_bounds: Ints  # (sheets + 1,)
    phases: Complexes  # (3, longest axis, cells), of each cell at each address on each axis


class _Scratch(NamedTuple):
    """Split complex arrays."""

    phases: Floats  # (2, cells)
    sheets: Floats  # (sheets, 2, like a cell's values), summed for one line of the mesh
    on_atoms: Floats  # (2, like a cell's values), summed for one point
    vectors: Floats  # (bands, 2, 3 atoms)


class Amplitudes:
    """Tabulates A(Q) / sqrt(f), scaled so that the sum of the permanents is the vertex.

    A table has shape (points, bands, length), so all that one phonon needs is contiguous. A row
    is packed (see `complex_vectors`): the n vectors of eight terms, then those of the next eight.
    """

    def __init__(self, model: PCPModel, mesh: Mesh, dtype: Any = np.float32) -> None:
        self._mesh, self._dtype = mesh, dtype
        self.length = 2 * model.order * padded(model.rank)
        cells, factors = model.by_cell
        factors = factors / math.factorial(model.order) ** (1 / model.order)
        factors = np.pad(factors, [(0, 0)] * 3 + [(0, padded(model.rank) - model.rank)])
        factors = (
            factors.reshape(*factors.shape[:3], -1, LANES).swapaxes(2, 3).reshape(len(cells), -1)
        )
        steps = cells @ mesh.cell_axes % mesh.shape
        by_sheet = np.argsort(steps[:, 0], kind="stable")
        values = cx.aligned_zeros(factors.shape, dtype)
        values[:] = factors[by_sheet]
        cycles = np.arange(mesh.shape.max())[:, None] * (steps[by_sheet] / mesh.shape).T[:, None]
        phases = np.ascontiguousarray(np.exp(2j * np.pi * cycles))
        self._factors = _Factors(values, run_bounds(steps[by_sheet, 0]), phases)

    def table(self) -> PointTable[Floats]:
        """Return the table of the mesh."""
        row_bytes = self._mesh.num_bands * self.length * np.dtype(self._dtype).itemsize
        return PointTable(self._tabulate, self._mesh, row_bytes, _PIECE_BYTES)

    def _tabulate(self, points: Ints) -> Floats:
        mesh, dtype, bands = self._mesh, self._dtype, self._mesh.num_bands
        cells, size = self._factors.values.shape
        scratch = _Scratch(
            np.empty((2, cells), dtype),
            cx.aligned_empty((len(self._factors.sheet_bounds) - 1, 2, size), dtype),
            cx.aligned_empty((2, size), dtype),
            np.empty((bands, 2, bands), dtype),
        )
        table = cx.aligned_empty((len(points), bands, self.length), dtype)
        addresses = mesh.addresses.take(points, axis=0) % mesh.shape
        _fill(self._factors, mesh.stars, points, addresses, scratch, table)
        return table


@kernel
def _fill(
    factors: _Factors, stars: Stars, points: Ints, addresses: Ints, scratch: _Scratch, out: Floats
) -> None:
    """Points come line by line, so the sum over the cells of each sheet is kept for a line."""
    simd.keep_loops_rolled()
    vectors, width, line = scratch.vectors, out.shape[2] // 2, (-1, -1)
    for row in range(len(points)):
        if line != (addresses[row, 1], addresses[row, 2]):
            line = addresses[row, 1], addresses[row, 2]
            _sum_cells(factors, line, scratch)
        _sum_sheets(factors, addresses[row, 0], scratch)
        load_vectors(stars, points, row, vectors)
        for band in range(0, len(vectors), 3):
            three_bands = vectors[band], vectors[band + 1], vectors[band + 2]
            for index in range(width // LANES):
                a, b, c = cx.combine_thrice(
                    scratch.on_atoms, index * LANES, width, len(vectors), three_bands
                )
                cx.store_packed(out, (row, band), index, a)
                cx.store_packed(out, (row, band + 1), index, b)
                cx.store_packed(out, (row, band + 2), index, c)


@inline
def _sum_cells(factors: _Factors, line: tuple[int, int], scratch: _Scratch) -> None:
    simd.keep_loops_rolled()
    values, phases = factors.values, scratch.phases
    for cell in range(len(values)):
        phase = factors.phases[1, line[0], cell] * factors.phases[2, line[1], cell]
        phases[0, cell], phases[1, cell] = phase.real, phase.imag
    for sheet in range(len(scratch.sheets)):
        for lane in range(0, values.shape[1], 3 * LANES):
            a = b = c = cx.zeros(values)
            for cell in range(factors.sheet_bounds[sheet], factors.sheet_bounds[sheet + 1]):
                factor = phases[0, np.uint32(cell)], phases[1, np.uint32(cell)]
                a = cx.plus_scaled(a, simd.load(values, (cell, lane)), factor)
                b = cx.plus_scaled(b, simd.load(values, (cell, lane + LANES)), factor)
                c = cx.plus_scaled(c, simd.load(values, (cell, lane + 2 * LANES)), factor)
            cx.store(scratch.sheets, (sheet,), lane, a)
            cx.store(scratch.sheets, (sheet,), lane + LANES, b)
            cx.store(scratch.sheets, (sheet,), lane + 2 * LANES, c)


@inline
def _sum_sheets(factors: _Factors, address: int, scratch: _Scratch) -> None:
    simd.keep_loops_rolled()
    sheets, phases = scratch.sheets, scratch.phases
    for sheet in range(len(sheets)):
        phase = factors.phases[0, address, factors.sheet_bounds[sheet]]
        phases[0, sheet], phases[1, sheet] = phase.real, phase.imag
    for lane in range(0, sheets.shape[2], LANES):
        summed = cx.new_sum(sheets)
        for sheet in range(len(sheets)):
            factor = phases[0, sheet], phases[1, sheet]
            summed = cx.add_product(summed, cx.load(sheets, (sheet,), lane), factor)
        cx.store(scratch.on_atoms, (), lane, cx.finish(summed))

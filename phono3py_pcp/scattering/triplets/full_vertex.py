"""The three-phonon vertex of uncompressed force constants, on the processes of one triplet.

With q2 = -q0 - q1, a block's phase is exp(2πi q1·D) exp(-2πi q0·l2), where D = l1 - l2. So
once the first index is contracted with a mode, what is left is a matrix over the other two
indices for each D. Its Fourier sum is separable. Triplets come line by line through the
mesh, so the sums along the two slow axes are kept until the line or the plane changes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.phonons.tables import vector_table
from phono3py_pcp.scattering import process_lists as process_list
from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import LANES, inline, kernel, padded
from phono3py_pcp.tensors.arrays import Floats, Ints, run_bounds, unique_rows
from phono3py_pcp.tensors.force_constants import ForceConstants

# Of a table that is made piece by piece; each piece contracts the first index anew.
_PIECE_BYTES = 2**26


class FullState(NamedTuple):
    """What the kernel reads and scribbles on for one grid point.

    The sums form a tree: its leaves are the D, their parents the distinct (D0, D1), theirs the
    distinct D0, and the root is the matrix of the current q1.
    """

    table: Floats  # (points, bands, 2, 3 atoms padded), see `split_vectors`
    rows: Ints  # (triplets, 3), rows of the table
    addresses: Ints  # (triplets, 3), of q1, each within the mesh's shape
    sums: Floats  # (slots, nodes, 2, (3 atoms)² padded), leaves first and the root last
    children: Ints  # (nodes, 2), the range of each node's children
    layers: Ints  # (3, 2), for each axis the range of the nodes that sum along it
    phases: Floats  # (longest axis, nodes, 2), of each node at each address on its axis
    held: Ints  # (slots, 3), the address that the sums of a slot are for
    contracted: Floats  # (3, 2, 3 atoms padded), the root contracted with three bands of q1


class _Blocks(NamedTuple):
    """The blocks sorted by D and then by atoms; a *run* shares both."""

    values: Floats  # (blocks, 27 padded)
    last_cells: Ints  # (blocks,), index of l2 among the distinct ones
    run_bounds: Ints  # (runs + 1,)
    run_atoms: Ints  # (runs, 3)
    leaf_bounds: Ints  # (leaves + 1,), runs of each D


class FullVertex:
    """Prepares the kernel's state from force constants."""

    def __init__(self, tensor: ForceConstants, mesh: Mesh, dtype: Any = np.float32) -> None:
        self._mesh, self._dtype = mesh, dtype
        self._table = vector_table(mesh, dtype, _PIECE_BYTES)
        self.most_triplets = self._table.most_points // 2

        offsets = (tensor.cells[:, 1] - tensor.cells[:, 2]) @ mesh.cell_axes % mesh.shape
        runs, run_of_block = unique_rows(np.hstack([offsets, tensor.atoms]))
        by_run = np.argsort(run_of_block, kind="stable")
        nodes, leaf_of_run = unique_rows(runs[:, :3])
        self._last_cells, last_cells = unique_rows(tensor.cells[by_run, 2])
        values = cx.aligned_zeros((len(by_run), padded(27)), dtype)
        values[:, :27] = tensor.values[by_run].reshape(-1, 27)
        self._blocks = _Blocks(
            values,
            last_cells,
            run_bounds(run_of_block[by_run]),
            runs[:, 3:].copy(),
            run_bounds(leaf_of_run),
        )

        children, fractions, layers = (
            [np.zeros((len(nodes), 2), dtype=np.int64)],
            [],
            np.zeros((3, 2), int),
        )
        start = 0
        for axis in (2, 1, 0):
            fractions.append(nodes[:, axis] / mesh.shape[axis])
            parents, parent_of_node = unique_rows(nodes[:, :axis])
            bounds = start + run_bounds(parent_of_node)
            children.append(np.column_stack([bounds[:-1], bounds[1:]]))
            start, nodes = bounds[-1], parents
            layers[axis] = start, start + len(nodes)
        self._children, self._layers = np.vstack(children), layers
        angles = 2 * np.pi * np.outer(np.arange(mesh.shape.max()), np.concatenate(fractions))
        self._phases = np.stack([np.cos(angles), np.sin(angles)], axis=2).astype(dtype)

    def state(self, triplets: Ints, bands: Ints) -> FullState:
        """Return the state for triplets that share their first point."""
        mesh, dtype, size = self._mesh, self._dtype, self._mesh.num_bands
        table, rows = self._table.covering(triplets)
        sums = cx.aligned_zeros((len(bands), len(self._children), 2, padded(size**2)), dtype)
        angles = -2 * np.pi * self._last_cells @ mesh.qpoints(triplets[0, 0])
        _contract_first_index(
            self._blocks,
            np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype),
            table[rows[0, 0], bands],
            cx.aligned_zeros((1, 2, padded(27)), dtype),
            cx.aligned_zeros((2, size * padded(size**2)), dtype),
            sums,
        )
        return FullState(
            table,
            rows,
            mesh.addresses[triplets[:, 1]] % mesh.shape,
            sums,
            self._children,
            self._layers,
            self._phases,
            np.full((len(bands), 3), -1),
            cx.aligned_zeros((3, 2, padded(size)), dtype),
        )


@kernel
def _contract_first_index(
    blocks: _Blocks, phases: Floats, vectors: Floats, block: Floats, dense: Floats, sums: Floats
) -> None:
    """Fill the leaves of `sums`. `block` and `dense` (2, 3 atoms × a leaf) are scratch."""
    simd.keep_loops_rolled()
    width, last = sums.shape[3], len(vectors) - 1
    size = dense.shape[1] // width
    for leaf in range(len(blocks.leaf_bounds) - 1):
        for run in range(blocks.leaf_bounds[leaf], blocks.leaf_bounds[leaf + 1]):
            for lane in range(0, block.shape[2], LANES):
                entries = cx.zeros(block)
                for index in range(blocks.run_bounds[run], blocks.run_bounds[run + 1]):
                    cell = blocks.last_cells[index]
                    values = simd.load(blocks.values, (index, lane))
                    entries = cx.plus_scaled(entries, values, (phases[cell, 0], phases[cell, 1]))
                cx.store(block, (0,), lane, entries)
            for i in range(3):
                corner = (3 * blocks.run_atoms[run, 0] + i) * width + 3 * blocks.run_atoms[run, 2]
                for j in range(3):
                    start = corner + (3 * blocks.run_atoms[run, 1] + j) * size
                    for k in range(3):
                        dense[0, np.uint64(start + k)] = block[0, 0, 9 * i + 3 * j + k]
                        dense[1, np.uint64(start + k)] = block[0, 1, 9 * i + 3 * j + k]
        for lane in range(0, width, LANES):
            for slot in range(0, len(vectors), 3):
                slots = slot, min(slot + 1, last), min(slot + 2, last)
                factors = vectors[slots[0]], vectors[slots[1]], vectors[slots[2]]
                a, b, c = cx.combine_thrice(dense, lane, width, size, factors)
                cx.store(sums, (slots[0], leaf), lane, a)
                cx.store(sums, (slots[1], leaf), lane, b)
                cx.store(sums, (slots[2], leaf), lane, c)
            for first in range(size):
                simd.store(dense, (0, first * width + lane), simd.zeros(dense))
                simd.store(dense, (1, first * width + lane), simd.zeros(dense))


@inline
def _move_to(state: FullState, slot: int, triplet: int) -> None:
    """Bring the root of one slot to the triplet's q1, redoing only the sums that change."""
    simd.keep_loops_rolled()
    sums, stale = state.sums, False
    for axis in range(2, -1, -1):
        address = state.addresses[triplet, axis]
        stale = stale or state.held[slot, axis] != address
        if not stale:
            continue
        state.held[slot, axis] = address
        for node in range(state.layers[axis, 0], state.layers[axis, 1]):
            for lane in range(0, sums.shape[3], LANES):
                summed = cx.new_sum(sums)
                for child in range(state.children[node, 0], state.children[node, 1]):
                    phase = state.phases[address, child, 0], state.phases[address, child, 1]
                    summed = cx.add_product(summed, cx.load(sums, (slot, child), lane), phase)
                cx.store(sums, (slot, node), lane, cx.finish(summed))


@inline
def squared_vertices(
    state: FullState, triplet: int, processes: Ints, count: int, out: Floats
) -> None:
    """Put |V|² / (f0 f1 f2) of each process in `out`."""
    simd.keep_loops_rolled()
    table, size, root = state.table, state.table.shape[1], state.sums.shape[1] - 1
    row1, row2 = state.rows[triplet, 1], state.rows[triplet, 2]
    held_slot = first = -1
    for index in range(count):
        _, slot, band1, band2 = process_list.unpack(processes[index])
        if slot != held_slot:
            _move_to(state, slot, triplet)
            held_slot, first = slot, -3
        if band1 >= first + 3:
            first = min(band1, size - 3)
            factors = table[row1, first], table[row1, first + 1], table[row1, first + 2]
            # Lanes past the end of a matrix row meet the zero padding of the table below.
            for lane in range(0, table.shape[3], LANES):
                a, b, c = cx.combine_thrice(state.sums[slot, root], lane, size, size, factors)
                cx.store(state.contracted, (0,), lane, a)
                cx.store(state.contracted, (1,), lane, b)
                cx.store(state.contracted, (2,), lane, c)
        summed = cx.new_sum(table)
        for lane in range(0, table.shape[3], LANES):
            left = cx.load(state.contracted, (band1 - first,), lane)
            summed = cx.add_product(summed, left, cx.load(table, (row2, band2), lane))
        out[index] = cx.squared_total(summed)

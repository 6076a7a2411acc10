"""The four-phonon vertex of a model or of force constants, on a quartet's processes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from phono3py_pcp.phonons import stars
from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.scattering.amplitudes import Amplitudes
from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import INLINE_OPTIONS, inline
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.fourier import BATCH_NUMBERS, Backend, TensorTransform, project
from phono3py_pcp.tensors.model import PCPModel

# A process is its channel, above so many bits for the index of the last two phonons' bands.
PAIR_BITS = 20
PAIR_MASK = 2**PAIR_BITS - 1


class _PCPState(NamedTuple):
    """A 4×4 permanent is six products of 2×2 ones, each of which serves many processes."""

    table: Floats  # see `Amplitudes`
    rows: Ints  # (quartets, 4), rows of the table
    bands: Ints  # the band of each slot
    left: Floats  # one packed row of 6 × padded rank, of the first two phonons
    right: Floats  # bands² such rows, of the last two
    right_for: Ints  # (bands²,), the quartet that each row of `right` holds


class _DenseState(NamedTuple):
    strengths: Floats  # (quartets, slots, bands, bands²), |V|² / (f0 f1 f2 f3)


class PCPVertex:
    """Prepares the kernel's state from a model."""

    def __init__(self, model: PCPModel, mesh: Mesh) -> None:
        self._table = Amplitudes(model, mesh).table()
        self.most_quartets = self._table.most_points // 4

    def state(self, quartets: Ints, bands: Ints) -> _PCPState:
        """Return the state for any quartets."""
        table, rows = self._table.covering(quartets)
        pairs, length = table.shape[1] ** 2, table.shape[2] // 4 * 6
        left, right = cx.aligned_zeros((1, length)), cx.aligned_zeros((pairs, length))
        return _PCPState(table, rows, bands, left, right, np.full(pairs, -1))


class FullVertex:
    """Computes every band combination from force constants, by matrix products."""

    def __init__(self, tensor: ForceConstants, mesh: Mesh) -> None:
        self._mesh, self._backend = mesh, Backend(double=False)
        self._transform = TensorTransform(tensor, self._backend)
        self.most_quartets = max(1, BATCH_NUMBERS // self._transform.footprint)

    def state(self, quartets: Ints, bands: Ints) -> _DenseState:
        """Return the state for any quartets."""
        mesh, put = self._mesh, self._backend.put
        vectors = put(stars.vectors(mesh.stars, quartets.ravel()))
        vertex = project(
            self._transform(put(mesh.qpoints(quartets))),
            vectors.reshape(-1, 4, *vectors.shape[1:]),
        )
        strengths = np.take(vertex.real**2 + vertex.imag**2, bands, axis=1)
        return _DenseState(strengths.reshape(len(quartets), len(bands), mesh.num_bands, -1))


@inline
def _pair_permanents(
    table: Floats,
    first: tuple[int, int],
    second: tuple[int, int],
    out: Floats,
    row: int,
    backwards: bool,
) -> None:
    """Store the permanents of each two of the four factors; backwards gives the complements."""
    simd.keep_loops_rolled()
    for terms in range(table.shape[2] // (4 * cx.PACKED)):
        a0, a1, a2, a3 = _four_factors(table, first, 4 * terms)
        b0, b1, b2, b3 = _four_factors(table, second, 4 * terms)
        at, step = (6 * terms + 5, -1) if backwards else (6 * terms, 1)
        cx.store_packed(out, (row,), at, cx.crossed(a0, b0, a1, b1))
        cx.store_packed(out, (row,), at + step, cx.crossed(a0, b0, a2, b2))
        cx.store_packed(out, (row,), at + 2 * step, cx.crossed(a0, b0, a3, b3))
        cx.store_packed(out, (row,), at + 3 * step, cx.crossed(a1, b1, a2, b2))
        cx.store_packed(out, (row,), at + 4 * step, cx.crossed(a1, b1, a3, b3))
        cx.store_packed(out, (row,), at + 5 * step, cx.crossed(a2, b2, a3, b3))


@inline
def _four_factors(table: Floats, phonon: tuple[int, int], at: int) -> tuple[cx.Pair, ...]:
    return (
        cx.load_packed(table, phonon, at),
        cx.load_packed(table, phonon, at + 1),
        cx.load_packed(table, phonon, at + 2),
        cx.load_packed(table, phonon, at + 3),
    )


def _from_factors(
    state: _PCPState, quartet: int, slot: int, band1: int, processes: Ints, count: int, out: Floats
) -> None:
    table, rows, size = state.table, state.rows, state.table.shape[1]
    first, second = (rows[quartet, 0], state.bands[slot]), (rows[quartet, 1], band1)
    _pair_permanents(table, first, second, state.left, 0, False)
    for index in range(count):
        pair = processes[index] & PAIR_MASK
        if state.right_for[pair] != quartet:
            state.right_for[pair] = quartet
            third, fourth = (rows[quartet, 2], pair // size), (rows[quartet, 3], pair % size)
            _pair_permanents(table, third, fourth, state.right, pair, True)
        out[index] = cx.squared_dot(state.left, (0,), state.right, (pair,))


def _from_dense(
    state: _DenseState,
    quartet: int,
    slot: int,
    band1: int,
    processes: Ints,
    count: int,
    out: Floats,
) -> None:
    for index in range(count):
        out[index] = state.strengths[quartet, slot, band1, processes[index] & PAIR_MASK]


def squared_vertices(*_: Any) -> None:
    """Put |V|² / (f0 f1 f2 f3) of each process of one quartet, slot and band1 in `out`."""
    raise NotImplementedError("only for use inside kernels")


@overload(squared_vertices, jit_options=INLINE_OPTIONS, strict=False)
def _choose_vertex(
    state: Any, quartet: Any, slot: Any, band1: Any, processes: Any, count: Any, out: Any
) -> Any:
    return _from_factors if state.instance_class is _PCPState else _from_dense

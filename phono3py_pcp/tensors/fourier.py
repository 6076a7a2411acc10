"""Fourier transforms of force constants and of PCP models, for any order.

These are the plain, dense definitions. They take wave vectors `qpoints` of shape
(tuples, n, 3) that sum to a reciprocal lattice vector, and return complex arrays
(tuples, 3 atoms, ..., 3 atoms) with the phases of cells, not of sites.
"""

from __future__ import annotations

from itertools import combinations, pairwise
from math import factorial
from typing import Any

import numpy as np

from phono3py_pcp.limits import require_memory
from phono3py_pcp.tensors.arrays import AnyArray, Complexes, Floats, kronecker_points
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel
from phono3py_pcp.tensors.permanent import Permanents, without

BATCH_NUMBERS = 2**22


class Backend:
    """Where arrays live: here numpy. A torch device overrides these few members."""

    xp: Any = np

    def __init__(self, *, double: bool = True) -> None:
        self.real_dtype: Any = np.float64 if double else np.float32
        self.complex_dtype: Any = np.complex128 if double else np.complex64

    def put(self, array: AnyArray) -> AnyArray:
        """Return a host array in this backend, in its precision."""
        dtypes = {"f": self.real_dtype, "c": self.complex_dtype}
        return np.ascontiguousarray(array, dtypes.get(array.dtype.kind))

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> AnyArray:
        """Return zeros."""
        return np.zeros(shape, dtype)

    def transposed(self, array: AnyArray, axes: list[int]) -> AnyArray:
        """Return a view with the axes in the given order."""
        return array.transpose(axes)


class TensorTransform:
    """The Fourier transform of uncompressed force constants."""

    def __init__(self, tensor: ForceConstants, backend: Backend | None = None) -> None:
        self._backend = backend = backend or Backend()
        self._order, self._num_atoms = tensor.order, len(tensor.crystal)
        self._values = backend.put(tensor.values.reshape(-1, 3**tensor.order))
        self._cells = backend.put(2.0 * np.pi * tensor.cells[:, 1:].reshape(len(tensor.cells), -1))
        self._runs = [
            (tuple(tensor.atoms[start].tolist()), slice(start, stop))
            for start, stop in pairwise(tensor.atom_runs.tolist())
        ]
        # Numbers held for each tuple, which callers use to size their batches.
        self.footprint = 3 * len(tensor.values) + 6 * (3 * self._num_atoms) ** self._order

    def __call__(self, qpoints: AnyArray) -> AnyArray:
        """Return Σ_cells Φ exp(2πi Σ_i q_i·l_i)."""
        backend, order, count = self._backend, self._order, len(qpoints)
        angles = qpoints[:, 1:].reshape(count, -1) @ self._cells.T
        cosines, sines = backend.xp.cos(angles), backend.xp.sin(angles)
        blocks = backend.zeros(
            (self._num_atoms,) * order + (count, 3**order), backend.complex_dtype
        )
        for atoms, run in self._runs:
            values = self._values[run]
            blocks[atoms] = cosines[:, run] @ values + 1j * (sines[:, run] @ values)
        blocks = blocks.reshape((self._num_atoms,) * order + (count,) + (3,) * order)
        axes = [order] + [axis for i in range(order) for axis in (i, order + 1 + i)]
        return backend.transposed(blocks, axes).reshape((count,) + (3 * self._num_atoms,) * order)


class ModelTransform:
    """The Fourier transform of a PCP model."""

    def __init__(self, model: PCPModel, backend: Backend | None = None) -> None:
        self._backend = backend = backend or Backend()
        cells, vectors = model.by_cell
        self._shape = vectors.shape[1:]
        self._cells = backend.put(2.0 * np.pi * cells)
        self._vectors = backend.put(vectors.reshape(len(cells), -1))
        size, order = vectors.shape[1], model.order
        self.footprint = 6 * size**order + 2 ** (order + 2) * model.rank * size ** (
            order - 2 + order % 2
        )

    def __call__(self, qpoints: AnyArray) -> AnyArray:
        """Return Σ_ξ (λ_ξ / n!) permanent[A^ξ_i(q_j)]."""
        xp = self._backend.xp
        count, (size, order, rank) = len(qpoints), self._shape
        angles = qpoints.reshape(-1, 3) @ self._cells.T
        amplitudes = xp.cos(angles) @ self._vectors + 1j * (xp.sin(angles) @ self._vectors)
        amplitudes = amplitudes.reshape(count, order, size, order, rank)

        # Expand the permanent along the first half of the indices, so that the sum over
        # terms and over the ways to split the vectors is one matrix product.
        def entry(index: int, factor: int) -> AnyArray:
            axes = [size if i == index else 1 for i in range(order)]
            return amplitudes[:, index, :, factor].reshape(count, *axes, rank)

        everything = tuple(range(order))
        minors = Permanents(
            [[entry(index, factor) for factor in everything] for index in everything]
        )
        head, tail = everything[: order // 2], everything[order // 2 :]
        splits = list(combinations(everything, len(head)))
        left = [minors.minor(head, split).reshape(count, -1, rank) for split in splits]
        right = [
            minors.minor(tail, without(everything, *split)).reshape(count, -1, rank)
            for split in splits
        ]
        product = xp.concatenate(left, axis=2) @ xp.concatenate(right, axis=2).mT
        return product.reshape((count,) + (size,) * order) / factorial(order)


def transform_of(
    tensor: ForceConstants | PCPModel, backend: Backend | None = None
) -> TensorTransform | ModelTransform:
    """Return the Fourier transform of either kind of tensor."""
    if isinstance(tensor, PCPModel):
        return ModelTransform(tensor, backend)
    return TensorTransform(tensor, backend)


def transform_at(tensor: ForceConstants | PCPModel, qpoints: Floats) -> Complexes:
    """Return the Fourier transform at many tuples, to single precision."""
    backend = Backend(double=False)  # its cosines are many times faster
    transform = transform_of(tensor, backend)
    result = 8.0 * len(qpoints) * (3 * len(tensor.crystal)) ** tensor.order
    work = f"fc{tensor.order} on a cell of {len(tensor.crystal)} atoms"
    require_memory(4 * result + 8 * transform.footprint, work, "")
    step = max(1, BATCH_NUMBERS // transform.footprint)
    batches = (qpoints[start : start + step] for start in range(0, len(qpoints), step))
    return np.concatenate([transform(backend.put(batch)) for batch in batches])


def conserving_tuples(count: int, order: int) -> Floats:
    """Return well-spread wave vectors (count, n, 3) whose sums are lattice vectors."""
    free = kronecker_points(1, count + 1, 3 * (order - 1)).reshape(count, order - 1, 3)
    qpoints = np.concatenate([free, -free.sum(axis=1, keepdims=True)], axis=1)
    return qpoints - np.rint(qpoints)


def project(transformed: AnyArray, vectors: AnyArray) -> AnyArray:
    """Contract each index with its `vectors`, shape (tuples, n, 3 atoms, bands).

    With phonon displacements as the vectors, the result is the vertex V.
    """
    count, order, size, bands = vectors.shape
    for index in range(order):  # each step turns the leading index into a trailing one
        transformed = transformed.reshape(count, size, -1).mT @ vectors[:, index]
    return transformed.reshape((count,) + (bands,) * order)

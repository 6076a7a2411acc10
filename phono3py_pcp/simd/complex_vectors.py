"""Complex vectors: pairs (real, imaginary) of the vectors in `vectors`.

In memory they are either *split*, with the two parts on the second last axis, or *packed* along
the last axis: a real vector, its imaginary vector, and so on. Split numbers can be read from any
place; packed ones need only one address.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import CACHE_LINE, LANES, Vector, inline
from phono3py_pcp.tensors.arrays import Floats

Pair = tuple[Vector, Vector]
Sum = tuple[Pair, Pair]
PACKED = 2 * LANES  # the numbers of one packed vector


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float32) -> Floats:
    """Return zeros that start on a cache line, with one more vector readable at the end."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Floats:
    """Return such an array, not cleared."""
    return _aligned(np.empty, shape, dtype)


def _aligned(allocate: Any, shape: tuple[int, ...], dtype: Any) -> Floats:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(size + 2 * CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


@inline
def load(array: Floats, row: tuple[int, ...], lane: int) -> Pair:
    """Read `array[*row, :, lane : lane + LANES]`."""
    return simd.load(array, row + (0, lane)), simd.load(array, row + (1, lane))  # noqa: RUF005


@inline
def store(array: Floats, row: tuple[int, ...], lane: int, value: Pair) -> None:
    """Write `array[*row, :, lane : lane + LANES]`."""
    simd.store(array, row + (0, lane), value[0])  # noqa: RUF005
    simd.store(array, row + (1, lane), value[1])  # noqa: RUF005


@inline
def load_packed(array: Floats, row: tuple[int, ...], index: int) -> Pair:
    """Read a packed vector of `array[*row]`."""
    at = index * PACKED
    return simd.load(array, row + (at,)), simd.load(array, row + (at + LANES,))  # noqa: RUF005


@inline
def store_packed(array: Floats, row: tuple[int, ...], index: int, value: Pair) -> None:
    """Write a packed vector of `array[*row]`."""
    simd.store(array, row + (index * PACKED,), value[0])  # noqa: RUF005
    simd.store(array, row + (index * PACKED + LANES,), value[1])  # noqa: RUF005


@inline
def zeros(array: Floats) -> Pair:
    """Return zeros with the dtype of an array."""
    return simd.zeros(array), simd.zeros(array)


@inline
def set_lane(
    array: Floats, row: tuple[int, ...], index: int, lane: int, value: tuple[float, float]
) -> None:
    """Write one number of a packed vector."""
    at = np.uint64(index * PACKED + lane)  # unsigned, which spares numba its test for a sign
    array[row + (at,)], array[row + (at + np.uint64(LANES),)] = value  # noqa: RUF005


@inline
def plus(a: Pair, b: Pair) -> Pair:
    """Return a + b."""
    return a[0] + b[0], a[1] + b[1]


@inline
def times(a: Pair, b: Pair) -> Pair:
    """Return a b."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def crossed(a: Pair, b: Pair, c: Pair, d: Pair) -> Pair:
    """Return the permanent a d + b c."""
    return (
        a[0] * d[0] - a[1] * d[1] + b[0] * c[0] - b[1] * c[1],
        a[0] * d[1] + a[1] * d[0] + b[0] * c[1] + b[1] * c[0],
    )


@inline
def plus_scaled(c: Pair, real: Vector, factor: tuple[float, float]) -> Pair:
    """Return c plus a real vector times a complex number."""
    return c[0] + real * factor[0], c[1] + real * factor[1]


@inline
def new_sum(array: Floats) -> Sum:
    """Return an empty sum of products, with the dtype of an array."""
    return zeros(array), zeros(array)


@inline
def add_product(sums: Sum, a: Pair, b: Pair) -> Sum:
    """Add a b. The four real products go to four sums, which do not wait for each other."""
    by_real, by_imag = sums
    return (
        (by_real[0] + a[0] * b[0], by_real[1] + a[1] * b[0]),
        (by_imag[0] + a[0] * b[1], by_imag[1] + a[1] * b[1]),
    )


@inline
def finish(sums: Sum) -> Pair:
    """Return the value of a sum of products."""
    by_real, by_imag = sums
    return by_real[0] - by_imag[1], by_real[1] + by_imag[0]


@inline
def squared_total(sums: Sum) -> float:
    """Return the squared size of a sum over all its lanes."""
    real, imag = finish(sums)
    x, y = simd.total(real), simd.total(imag)
    return x * x + y * y


@inline
def squared_dot(left: Floats, i: tuple[int, ...], right: Floats, j: tuple[int, ...]) -> float:
    """Return |Σ left[i] right[j]|² of packed rows, with no conjugation."""
    simd.keep_loops_rolled()
    sums = new_sum(left)
    for index in range(right.shape[-1] // PACKED):
        sums = add_product(sums, load_packed(left, i, index), load_packed(right, j, index))
    return squared_total(sums)


@inline
def combine_thrice(
    rows: Floats, start: int, stride: int, count: int, factors: tuple[Floats, Floats, Floats]
) -> tuple[Pair, Pair, Pair]:
    """Return Σ_k c[:, k] rows[:, start + k stride :], k < count, for each c among the factors.

    Sharing each load among three sums keeps the multipliers busy, which one sum cannot.
    """
    simd.keep_loops_rolled()
    a, b, c = factors
    by_a = by_b = by_c = new_sum(rows)
    for k in range(count):
        row = simd.load(rows, (0, start + k * stride)), simd.load(rows, (1, start + k * stride))
        by_a = add_product(by_a, row, (a[0, k], a[1, k]))
        by_b = add_product(by_b, row, (b[0, k], b[1, k]))
        by_c = add_product(by_c, row, (c[0, k], c[1, k]))
    return finish(by_a), finish(by_b), finish(by_c)


@inline
def dot_thrice(
    left: Floats, first: int, right: Floats, row: int, count: int
) -> tuple[Pair, Pair, Pair]:
    """Return lane by lane Σ_k left[i, k] right[row, k] of packed rows, for three i from `first`."""
    simd.keep_loops_rolled()
    a = b = c = new_sum(left)
    for k in range(count):
        shared = load_packed(right, (row,), k)
        a = add_product(a, load_packed(left, (first,), k), shared)
        b = add_product(b, load_packed(left, (first + 1,), k), shared)
        c = add_product(c, load_packed(left, (first + 2,), k), shared)
    return finish(a), finish(b), finish(c)

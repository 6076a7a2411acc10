"""Complex vectors: pairs (real, imaginary) of the vectors in `simd`.

In memory, the two parts lie apart on the second last axis: `array[..., part, lane]`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from phono3py_pcp.scattering import simd
from phono3py_pcp.scattering.simd import CACHE_LINE, Vector, inline, padded
from phono3py_pcp.tensors.arrays import Floats

Pair = tuple[Vector, Vector]
Sum = tuple[Pair, Pair]


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float32) -> Floats:
    """Return zeros that start on a cache line, with one more vector readable at the end."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def split(array: np.ndarray, dtype: Any = np.float32) -> Floats:
    """Lay a complex array (..., n) out as (..., 2, n padded to whole vectors)."""
    length = array.shape[-1]
    result = aligned_zeros((*array.shape[:-1], 2, padded(length)), dtype)
    result[..., 0, :length], result[..., 1, :length] = array.real, array.imag
    return result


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
def zeros(array: Floats) -> Pair:
    """Return zeros with the dtype of an array."""
    return simd.zeros(array), simd.zeros(array)


@inline
def times(a: Pair, b: Pair) -> Pair:
    """Return a b. Either may be a pair of scalars."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def plus_product(c: Pair, a: Pair, b: Pair) -> Pair:
    """Return c + a b, in four fused multiply-adds."""
    return c[0] + a[0] * b[0] - a[1] * b[1], c[1] + a[0] * b[1] + a[1] * b[0]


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
def squared_dot(left: Floats, i: tuple[int, ...], right: Floats, j: tuple[int, ...]) -> float:
    """Return |Σ left[i] right[j]|², with no conjugation."""
    simd.keep_loops_rolled()
    sums = new_sum(left)
    for lane in range(0, right.shape[-1], simd.LANES):
        sums = add_product(sums, load(left, i, lane), load(right, j, lane))
    real, imag = finish(sums)
    x, y = simd.total(real), simd.total(imag)
    return x * x + y * y

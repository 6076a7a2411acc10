"""Array types, and the few array operations that several modules share."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Ints = NDArray[np.signedinteger]
Bools = NDArray[np.bool_]
# A numpy array or a torch tensor, in code that uses only what the two share.
AnyArray = Any


def freeze(instance: object, **dtypes: DTypeLike) -> None:
    """Turn the named fields of a frozen dataclass into read-only C arrays."""
    for name, dtype in dtypes.items():
        array = np.ascontiguousarray(getattr(instance, name), dtype=dtype).view()
        array.flags.writeable = False
        object.__setattr__(instance, name, array)


def quotient(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """Divide, with zero where the divisor is zero."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def unique_rows(rows: ArrayLike) -> tuple[Ints, Ints]:
    """Return the distinct rows of an integer matrix, sorted, and each row's index there.

    Rows are packed into single integers, which is many times faster than
    `np.unique(axis=0)`.
    """
    rows = np.asarray(rows, dtype=np.int64)
    if len(rows) == 0:
        return rows, np.zeros(0, dtype=np.int64)
    keys = np.zeros(len(rows), dtype=np.int64)
    capacity = 1
    for column in rows.T:
        low = int(column.min())
        span = int(column.max()) - low + 1
        if capacity * span >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
            capacity = len(rows)
        keys = keys * span + (column - low)
        capacity *= span
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse


def run_bounds(sorted_labels: Ints) -> Ints:
    """Return where each run of equal labels starts, followed by the length."""
    starts = np.flatnonzero(np.diff(sorted_labels, prepend=-1))
    return np.append(starts, len(sorted_labels))


def box_points(shape: ArrayLike) -> Ints:
    """Return all integer points of a box, shape (points, 3), first axis fastest."""
    return np.indices(np.asarray(shape)[::-1].tolist()).reshape(3, -1)[::-1].T.copy()


def box_index(points: Ints, shape: ArrayLike) -> Ints:
    """Return the row in `box_points(shape)` of points (..., 3), taken periodically."""
    shape = np.asarray(shape)
    return (points % shape) @ np.array([1, shape[0], shape[0] * shape[1]])


def kronecker_points(start: int, stop: int, dimension: int) -> Floats:
    """Return points of a low-discrepancy (Kronecker) sequence in the unit cube.

    The step is made of the powers of the root of x^(d+1) = x + 1, which
    generalises the golden ratio. Any uniform shift of the sequence is unbiased.
    """
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dimension + 1))
    return np.outer(np.arange(start, stop, dtype=float), root ** -np.arange(1.0, dimension + 1)) % 1


def digest_of(*values: object) -> str:
    """Return a SHA-256 of arrays, by their bytes, and of other values, by their `repr`."""
    digest = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        digest.update(np.ascontiguousarray(value).data if is_array else repr(value).encode())
    return digest.hexdigest()

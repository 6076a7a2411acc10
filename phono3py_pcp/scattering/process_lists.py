"""Lists of processes: the band combinations of one wave-vector tuple that conserve energy."""

from __future__ import annotations

import numpy as np

from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import LANES, inline
from phono3py_pcp.tensors.arrays import Ints

# A three-phonon process is one int32: channel, slot of the mode among those asked for, and the
# bands of the two partners.
_BITS = 10
_SLOTS = 2 ** (_BITS - 2)
_FIELD = 2**_BITS - 1

# Row m lists the lanes whose bit is set in m, so that a list grows without a branch.
_SET_LANES = np.argsort(
    ~np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1, axis=1, kind="stable"
).astype(np.int32)


@inline
def append(processes: Ints, count: int, mask: int, first: int) -> int:
    """Append `first + lane` for each set bit of `mask`; up to LANES entries are overwritten."""
    simd.store(processes, count, simd.load(_SET_LANES, (mask, 0)) + first)
    return count + simd.count_bits(mask)


@inline
def pack(channel: int, slot: int, band1: int, band2: int) -> int:
    """Return a process."""
    return (channel << 3 * _BITS - 2) + (slot << 2 * _BITS) + (band1 << _BITS) + band2


@inline
def unpack(process: int) -> tuple[int, int, int, int]:
    """Return channel, slot, band1 and band2."""
    slot = process >> 2 * _BITS & _SLOTS - 1
    return process >> 3 * _BITS - 2 & 3, slot, process >> _BITS & _FIELD, process & _FIELD

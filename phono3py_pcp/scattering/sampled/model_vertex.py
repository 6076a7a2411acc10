"""The vertex of a PCP model of any order, on sampled processes.

A permanent is expanded phonon by phonon. The minor of the first j phonons on a set of j factor
vectors is a sum of j smaller minors, each times one amplitude. The middle phonons come first, then
the mode, which leaves n cofactors that meet each band of the last phonon in one dot product.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.scattering.amplitudes import Amplitudes
from phono3py_pcp.scattering.sampled.tuples import BandPattern, Tuples, band_at
from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import LANES, inline, kernel, padded
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.model import PCPModel


class _Sets(NamedTuple):
    """The sets of factor vectors, as bits, sorted by size."""

    bits: Ints  # (sets,)
    members: Ints  # (sets, n): those in the set first, then the others
    bounds: Ints  # (n + 2,), the sets of each size


def model_cycles(order: int, rank: int, slots: Ints | int, last: int) -> tuple[float, Floats]:
    """Estimate the cycles for a tuple, and for each of its draws."""
    vectors = order * padded(rank) / LANES
    minors = 2 ** (order - 1) - order + np.multiply(slots, order - 1)
    return 10 * vectors * last, 4 * vectors * minors + slots * last * (2.5 * vectors + 12)


class ModelVertex:
    """Prepares the kernel's arguments from a model; see `TensorVertex` for the interface."""

    def __init__(self, model: PCPModel, mesh: Mesh) -> None:
        self._table, order = Amplitudes(model, mesh).table(), model.order
        self.most_tuples = max(LANES, self._table.most_points // (order - 1))
        self.cycles = partial(model_cycles, order, model.rank)
        is_member = np.arange(2**order)[:, None] >> np.arange(order) & 1
        bits = np.argsort(is_member.sum(axis=1), kind="stable")
        bounds = np.searchsorted(is_member.sum(axis=1)[bits], np.arange(order + 2))
        self._sets = _Sets(bits, np.argsort(-is_member[bits], axis=1, kind="stable"), bounds)

    def at(self, grid_point: int, bands: Ints) -> Callable[[Tuples, BandPattern], Floats]:
        """Return what gives |V|² / (f0 f1 ...)."""
        return partial(self._strengths, bands)

    def _strengths(self, bands: Ints, tuples: Tuples, pattern: BandPattern) -> Floats:
        table, rows = self._table.covering(tuples.points)
        minors = cx.aligned_zeros((len(self._sets.bits), table.shape[2] // rows.shape[1]))
        minors[0].reshape(-1, 2, LANES)[:, 0] = 1  # of the empty set
        shape = (-(-len(rows) // LANES), len(pattern.draws), len(bands), len(pattern.last), LANES)
        out, cofactors = cx.aligned_zeros(shape), cx.aligned_zeros((table.shape[2],))
        tuples = tuples._replace(points=rows)
        _fill(table, self._sets, tuples, pattern, bands, minors, cofactors, out)
        return out


@inline
def _minor(
    table: Floats,
    phonon: tuple[int, int],
    sets: _Sets,
    index: int,
    size: int,
    minors: Floats,
    terms: int,
) -> cx.Pair:
    members, summed = sets.members[np.uint32(index)], cx.new_sum(table)
    for place in range(size):
        smaller = sets.bits[np.uint32(index)] ^ 1 << members[place]
        amplitude = cx.load_packed(table, phonon, terms * len(members) + members[place])
        summed = cx.add_product(summed, cx.load_packed(minors, (smaller,), terms), amplitude)
    return cx.finish(summed)


@kernel
def _fill(
    table: Floats,
    sets: _Sets,
    tuples: Tuples,
    pattern: BandPattern,
    bands: Ints,
    minors: Floats,
    cofactors: Floats,
    out: Floats,
) -> None:
    """Compute V = Σ_ξ permanent[A^ξ_i(Q_j)], and its square. A vector holds eight terms ξ."""
    simd.keep_loops_rolled()
    order, num_bands, length = tuples.points.shape[1], table.shape[1], minors.shape[1] // cx.PACKED
    for row in range(len(tuples.points)):
        rows, shifts = tuples.points[row], tuples.shifts[row]
        for draw in range(len(pattern.draws)):
            for size in range(1, order - 1):
                place = shifts[size - 1] + pattern.draws[draw, size - 1]
                phonon = rows[size], band_at(place, num_bands)
                for index in range(sets.bounds[size], sets.bounds[size + 1]):
                    for terms in range(length):
                        minor = _minor(table, phonon, sets, index, size, minors, terms)
                        cx.store_packed(minors, (sets.bits[index],), terms, minor)
            for slot in range(len(bands)):
                phonon = rows[0], bands[slot]
                for index in range(sets.bounds[order - 1], sets.bounds[order]):
                    missing = sets.members[index, order - 1]
                    for terms in range(length):
                        minor = _minor(table, phonon, sets, index, order - 1, minors, terms)
                        cx.store_packed(cofactors, (), terms * order + missing, minor)
                strengths = out[row // LANES, draw, slot]
                for last in range(len(pattern.last)):
                    phonon = rows[-1], band_at(shifts[-1] + pattern.last[last], num_bands)
                    strengths[last, row % LANES] = cx.squared_dot(cofactors, (), table, phonon)

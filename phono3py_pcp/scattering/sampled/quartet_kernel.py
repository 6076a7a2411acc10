"""The four-phonon kernel: every band combination of a quartet that lies on the energy shell.

Channel 0 is δ(f0 - f1 - f2 - f3), 1 is δ(f0 + f1 - f2 - f3) and 2 is δ(f0 + f1 + f2 - f3).
Since each wave vector runs over the whole mesh, all three can use the vertex of one quartet.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.phonons.mesh import FAR, Mesh
from phono3py_pcp.scattering import process_lists as process_list
from phono3py_pcp.scattering.sampled import quartet_vertex
from phono3py_pcp.scattering.sampled.mode_tables import ModeTables
from phono3py_pcp.scattering.sampled.quartet_vertex import PAIR_BITS, PAIR_MASK
from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import LANES, inline, kernel, padded
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel

# Of each channel: the signs s1 and s2 in δ(f0 - s1 f1 - s2 f2 - f3), and its factor.
SIGNS = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]])
FACTORS = np.array([1 / 6, 1 / 2, 1 / 2])


class Quartets(NamedTuple):
    """Quartets of one grid point, and how the Gaussian is taken at each.

    A Gaussian exp(-x²/2) counts where x² < `squared_cutoffs`, and as no less than `floor`.
    """

    points: Ints  # (quartets, 4)
    parts: Ints  # (quartets,), the row of the result that each adds to
    squared_cutoffs: Floats  # (quartets,)
    floor: float

    def batch(self, chosen: slice | Ints) -> Quartets:
        """Return some of the quartets."""
        return Quartets(
            self.points[chosen], self.parts[chosen], self.squared_cutoffs[chosen], self.floor
        )


class _Scratch(NamedTuple):
    # (3, bands² padded) of the last two phonons: f3 + f2, f3 - f2, and their variance
    pairs: Floats
    pair_ids: Ints  # (bands², 2)
    processes: Ints  # see `quartet_vertex.PAIR_BITS`
    strengths: Floats


class QuartetKernel:
    """Four-phonon sums on the processor."""

    def __init__(self, tensor: ForceConstants | PCPModel, mesh: Mesh, modes: ModeTables) -> None:
        self._mesh, self._modes = mesh, modes
        self._vertex: quartet_vertex.PCPVertex | quartet_vertex.FullVertex
        if isinstance(tensor, PCPModel):
            self._vertex = quartet_vertex.PCPVertex(tensor, mesh)
        else:
            self._vertex = quartet_vertex.FullVertex(tensor, mesh)

    def add_rates(self, quartets: Quartets, bands: Ints, out: Floats) -> None:
        """Add |V|² / (f0 f1 f2 f3) × δ × occupations to (parts, 3, bands, temperatures padded)."""
        pairs = self._mesh.num_bands**2
        scratch = _Scratch(
            cx.aligned_zeros((3, padded(pairs))),
            np.empty((pairs, 2), np.int32),
            np.empty(3 * pairs + LANES, np.int32),
            np.empty(3 * pairs),
        )
        scratch.pairs[:2] = FAR
        step = self._vertex.most_quartets
        for start in range(0, len(quartets.points), step):
            batch = quartets.batch(slice(start, start + step))
            state = self._vertex.state(batch.points, bands)
            _sweep(state, self._modes, batch, bands, scratch, out)


@inline
def _tabulate_pairs(modes: ModeTables, point2: int, point3: int, scratch: _Scratch) -> None:
    size = modes.frequency_ids.shape[1]
    for band2 in range(size):
        for band3 in range(size):
            pair = band2 * size + band3
            id2, id3 = modes.frequency_ids[point2, band2], modes.frequency_ids[point3, band3]
            f2, f3 = modes.frequencies[id2], modes.frequencies[id3]
            scratch.pairs[0, pair] = f3 + f2
            scratch.pairs[1, pair] = f3 - f2 if f2 < FAR else FAR
            scratch.pairs[2, pair] = modes.variances[id2] + modes.variances[id3]
            scratch.pair_ids[pair, 0], scratch.pair_ids[pair, 1] = id2, id3


@inline
def _screen(f0: float, f1: float, variance: float, squared_cutoff: float, scratch: _Scratch) -> int:
    simd.keep_loops_rolled()
    count = 0
    for pair in range(0, scratch.pairs.shape[1], LANES):
        limit = (simd.load(scratch.pairs, (2, pair)) + variance) * squared_cutoff
        for channel in range(3):
            gap = simd.load(scratch.pairs, (channel // 2, pair)) - (f0 - SIGNS[channel, 0] * f1)
            mask = simd.bits(gap * gap < limit)
            count = process_list.append(
                scratch.processes, count, mask, (channel << PAIR_BITS) + pair
            )
    return count


@kernel
def _sweep(
    state: Any, modes: ModeTables, quartets: Quartets, bands: Ints, scratch: _Scratch, out: Floats
) -> None:
    """Add the terms of γ4 ∝ Σ |V|² / (f0 f1 f2 f3) × δ(f0 - s1 f1 - s2 f2 - f3) × occupations.

    `strengths` holds |V|² / (f0 f1 f2 f3), `delta` the Gaussian, and `factor` the occupations.
    """
    simd.keep_loops_rolled()
    points, frequencies, occupations = quartets.points, modes.frequencies, modes.occupations
    for quartet in range(len(points)):
        _tabulate_pairs(modes, points[quartet, 2], points[quartet, 3], scratch)
        for slot in range(len(bands)):
            f0 = frequencies[modes.frequency_ids[points[quartet, 0], bands[slot]]]
            for band1 in range(modes.frequency_ids.shape[1]):
                id1 = modes.frequency_ids[points[quartet, 1], band1]
                f1, variance1 = frequencies[id1], modes.variances[id1]
                if max(f0, f1) >= FAR:
                    continue
                count = _screen(f0, f1, variance1, quartets.squared_cutoffs[quartet], scratch)
                if count:
                    quartet_vertex.squared_vertices(
                        state, quartet, slot, band1, scratch.processes, count, scratch.strengths
                    )
                for index in range(count):
                    process = scratch.processes[index]
                    channel, pair = process >> PAIR_BITS, process & PAIR_MASK
                    id2, id3 = scratch.pair_ids[pair, 0], scratch.pair_ids[pair, 1]
                    s1, s2 = SIGNS[channel, 0], SIGNS[channel, 1]
                    gap = f0 - s1 * f1 - s2 * frequencies[id2] - frequencies[id3]
                    precision = 1 / (variance1 + scratch.pairs[2, pair])
                    delta = max(math.exp(-0.5 * gap * gap * precision), quartets.floor)
                    delta *= math.sqrt(precision / (2 * math.pi))
                    rate = s1 * s2 * FACTORS[channel] * delta * scratch.strengths[index]
                    # With N = ±(n + 1/2), every channel's factor is N1 N2 + N1 N3 + N2 N3 + 1/4.
                    for lane in range(0, occupations.shape[1], LANES):
                        n1 = simd.load(occupations, (id1, lane)) * s1
                        n2 = simd.load(occupations, (id2, lane)) * s2
                        factor = n1 * n2 + (n1 + n2) * simd.load(occupations, (id3, lane)) + 0.25
                        place = (quartets.parts[quartet], channel, slot, lane)
                        simd.store(out, place, simd.load(out, place) + factor * rate)

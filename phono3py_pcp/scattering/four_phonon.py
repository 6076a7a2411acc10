"""Four-phonon rates of one grid point: the exact sum, or a sample with its standard error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.kernels4 import FAR, Levels, Quartets
from phono3py_pcp.scattering.mesh import Mesh
from phono3py_pcp.scattering.simd import padded
from phono3py_pcp.tensors.arrays import Floats, Ints, box_points, spread_points

CHANNELS = ("--", "+-", "++")
# Rows of a result: the three channels of normal processes, the same of Umklapp processes,
# the standard error of their sum, and how much of their sum is the correction.
NUM_PARTS, ERROR, CORRECTION = 6, 6, 7
# Independent shifts of the sequence. Their spread gives the error bar.
REPLICAS = 32
_CORRECTED_SHARE = 16  # one sample in so many is also evaluated uncompressed
_CORRECTED_OF_EXACT = 8  # points of each replica that correct an exact sum
_EXACT_REACH = 8.0  # standard deviations, where a Gaussian is 1e-14
# Below this height a sampled Gaussian is kept at random, in proportion to its value. That
# costs little noise, halves the work, and unlike a cut leaves no bias.
_FLOOR = 0.15
# The adaptive σ, in units of the spread of the three partners' frequencies over a mesh cell.
_ADAPTIVE_SCALE = 0.4
# Past this many points it narrows no further: the rates have converged, and noise would grow.
_FINEST_MESH = 20**3
_BATCH, _POINTS_AT_ONCE = 2**15, 2**18


class Kernel(Protocol):
    """Four-phonon sums of one tensor on some device; see `kernels4.Kernel4`."""

    def add_rates(self, quartets: Quartets, bands: Ints, out: Floats) -> None:
        """Add the quartets' terms to `out`."""


def build_levels(integration: Integration, sigma: float | None) -> Levels:
    """Return the tables of the kernels, for a fixed Gaussian or with None an adaptive one."""
    frequencies, of_mode = integration.mesh.levels
    count = len(integration.temperatures)
    return Levels(
        of_mode,
        np.minimum(frequencies, FAR),
        np.full(len(frequencies), sigma**2 / 3) if sigma else _adaptive_variances(integration.mesh),
        np.pad(integration.occupations, ((0, 0), (0, padded(count) - count))),
    )


def _adaptive_variances(mesh: Mesh) -> Floats:
    """Return for each level how much its frequency varies within a cell of the mesh."""
    of_mode, count = mesh.levels[1], len(mesh.levels[0])
    sums, members = np.zeros((2, count))
    for start in range(0, len(of_mode), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        own = mesh.frequencies[some].clip(min=0)
        squares = sum(
            (mesh.frequencies[mesh.point_at(mesh.addresses[some] + step)].clip(min=0) - own) ** 2
            for step in (*mesh.steps, *-mesh.steps)
        )
        sums += np.bincount(of_mode[some].ravel(), np.ravel(squares), count)
        members += np.bincount(of_mode[some].ravel(), minlength=count)
    # The mean over a level makes the width the same for equivalent and degenerate modes.
    variances = sums / members / 24
    # Flat bands borrow from the rest, so that no Gaussian is far narrower than the others.
    floor = max(0.25 * variances.mean(), (1e-3 * mesh.frequencies.max()) ** 2)
    return _ADAPTIVE_SCALE**2 * max(1, mesh.size / _FINEST_MESH) ** (2 / 3) * (variances + floor)


class FourPhonon:
    """γ4 from one kernel, corrected by an uncompressed one on part of the same sample."""

    def __init__(
        self, kernel: Kernel, uncompressed: Kernel | None, integration: Integration, seed: int
    ) -> None:
        self._kernel, self._uncompressed = kernel, uncompressed
        self._integration, self._mesh, self._seed = integration, integration.mesh, seed

    def __call__(self, grid_point: int, bands: Sequence[int], points: int, round_: int) -> Floats:
        """Return (8, temperatures, bands) in THz, from `points` pairs (q1, q2) a replica.

        Zero points is the exact sum. Each round draws an independent sample.
        """
        chosen = np.array(bands)

        def sampled(kernel: Kernel, count: int) -> Floats:
            batches = self._sample(grid_point, count, round_)
            return self._sum(kernel, batches, chosen, REPLICAS) * (self._mesh.size**2 / count)

        if points:
            replicas = sampled(self._kernel, points)
        else:
            replicas = self._sum(self._kernel, self._all(grid_point), chosen, 1)
        correction = np.zeros_like(replicas)
        if self._uncompressed is not None:
            count = -(-points // _CORRECTED_SHARE) or _CORRECTED_OF_EXACT
            correction = sampled(self._uncompressed, count) - sampled(self._kernel, count)
        mean = self._mesh.degenerate_mean(grid_point, chosen) * self._integration.units[4]
        replicas, correction = (replicas + correction) @ mean, correction @ mean

        result = np.zeros((CORRECTION + 1, *replicas.shape[2:]))
        result[:NUM_PARTS] = replicas.mean(axis=0)
        result[CORRECTION] = correction.sum(axis=1).mean(axis=0)
        if len(replicas) > 1:
            result[ERROR] = replicas.sum(axis=1).std(axis=0, ddof=1) / np.sqrt(REPLICAS)
        return result

    def _sum(
        self, kernel: Kernel, batches: Iterator[Quartets], bands: Ints, replicas: int
    ) -> Floats:
        """Return (replicas, 6, temperatures, bands)."""
        count = len(self._integration.temperatures)
        sums = np.zeros((2 * replicas, len(CHANNELS), len(bands), padded(count)))
        for quartets in batches:
            kernel.add_rates(quartets, bands, sums)
        return sums.reshape(replicas, NUM_PARTS, len(bands), -1)[..., :count].swapaxes(2, 3)

    def _sample(self, grid_point: int, count: int, round_: int) -> Iterator[Quartets]:
        """Yield the first `count` points of each replica, whoever asks and in whatever order."""
        shifts = np.random.default_rng([self._seed, 4, grid_point, round_]).random((REPLICAS, 7))
        for start in range(0, count, _BATCH // REPLICAS):
            sequence = spread_points(start, min(count, start + _BATCH // REPLICAS), 7)
            uniform = ((sequence[:, None] + shifts) % 1).reshape(-1, 7)
            addresses = (uniform[:, :6].reshape(-1, 2, 3) * self._mesh.shape).astype(np.int64)
            reaches = -2 * np.log(_FLOOR * (1 - uniform[:, 6]))
            replicas = np.arange(len(uniform)) % REPLICAS
            yield self._quartets(grid_point, addresses, replicas, reaches, _FLOOR)

    def _all(self, grid_point: int) -> Iterator[Quartets]:
        size, box = self._mesh.size, box_points(self._mesh.shape)
        for start in range(0, size**2, _BATCH):
            pairs = np.arange(start, min(size**2, start + _BATCH), dtype=np.int64)
            addresses = box[np.column_stack(np.divmod(pairs, size))]
            reaches = np.full(len(pairs), _EXACT_REACH**2)
            yield self._quartets(grid_point, addresses, np.zeros_like(pairs), reaches, 0.0)

    def _quartets(
        self, grid_point: int, addresses: Ints, replicas: Ints, reaches: Floats, floor: float
    ) -> Quartets:
        mesh = self._mesh
        last = mesh.point_at(-mesh.addresses[grid_point] - addresses.sum(axis=1))
        points = np.column_stack([np.full_like(last, grid_point), mesh.point_at(addresses), last])
        umklapp = mesh.is_umklapp(points) if self._integration.split_umklapp else 0
        return Quartets(points, 2 * replicas + umklapp, reaches, floor)

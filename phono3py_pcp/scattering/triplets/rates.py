"""Three-phonon rates of chosen modes, summed over the mesh or over a sample of its lines."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from phono3py_pcp.devices import uses_torch_kernels
from phono3py_pcp.phonons.mesh import FAR, Mesh
from phono3py_pcp.phonons.tables import PointTable
from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.linewidths import WHOLE_SUM, Linewidths, Request
from phono3py_pcp.scattering.triplets.delta import (
    LAST_CUTOFF,
    DeltaTable,
    build_delta_tables,
    tables_of,
)
from phono3py_pcp.scattering.triplets.kernel import TripletKernel, Triplets
from phono3py_pcp.tensors.arrays import Floats, Ints, kronecker_points
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel

# THz. A rate this small may come from the far tails of a Gaussian, which are then included.
_FAINT = 1e-6
_REPLICAS = 4
# Sampled lines lie at most this share of a wave vector's length apart, because the energy
# shell of a long wave is about as small as its wave vector.
_SPACING = 0.25
_SETUP_IN_TRIPLETS = 40  # the work of contracting the first index
_PIECE = 2**14  # sampled triplets that are held at once

_DeltaTables = list[list[PointTable[DeltaTable]]]


class Kernel(Protocol):
    """Three-phonon sums of one tensor on some device; see `TripletKernel`."""

    most_points: int

    def add_coefficients(
        self,
        jobs: Sequence[tuple[PointTable[DeltaTable], Floats]],
        triplets: Triplets,
        bands: Ints,
        energies: Floats,
    ) -> None:
        """Add the coefficient of each distinct frequency's occupation in γ."""

    def strengths(self, triplets: Ints, bands: Ints, skipped: Ints) -> Floats:
        """Return |V|² / (f0 f1 f2)."""


def kernel_for(
    tensor: ForceConstants | PCPModel, mesh: Mesh, device: str | None, *, double: bool = False
) -> Kernel:
    """Return the kernel for a device; `double` asks numba for float64."""
    if not uses_torch_kernels(device):
        return TripletKernel(tensor, mesh, double=double)
    from phono3py_pcp.scattering.triplets.torch_kernel import TorchTripletKernel

    return TorchTripletKernel(tensor, mesh, device)


def triplet_cycles(mesh: Mesh, grid_points: Ints, slots: Ints | int, samples: Ints | int) -> Floats:
    """Estimate the work of requests; see `Rates.cycles`."""
    size, whole = mesh.num_bands, mesh.size / np.maximum(2 * mesh.symmetry_orders(grid_points), 1)
    triplets = np.where(np.equal(samples, WHOLE_SUM), whole, np.minimum(samples, whole))
    tabulating = 700 * size * mesh.holds_stars_only
    each = np.multiply(slots, 0.55 * size**3 + 9 * size**2 + 200) + 2500 + tabulating
    return (triplets + _SETUP_IN_TRIPLETS) * each + 50 * mesh.size


class TripletRates:
    """γ3 from one kernel. A sample is a triplet, with all its combinations of bands.

    The sample does not depend on the kernel, so the self-check sees the same one.
    """

    order = 3

    def __init__(self, kernel: Kernel, integration: Integration, seed: int = 0) -> None:
        self._kernel, self._integration, self._mesh = kernel, integration, integration.mesh
        # Built now, so that the threads do not race for them.
        self._occupations = integration.occupations
        self._delta_tables = tables_of(integration)
        self._seed, self.most_requests = seed, kernel.most_points

    def cycles(self, grid_points: Ints, slots: Ints | int, samples: Ints | int) -> Floats:
        """Estimate the work of requests."""
        return triplet_cycles(self._mesh, grid_points, slots, samples)

    def __call__(self, requests: Sequence[Request]) -> list[Linewidths]:
        """Return the linewidths of each request."""
        grid_points, bands = [r.grid_point for r in requests], np.array(requests[0].bands)
        lines = self._sample_lines(requests[0])
        sums = self._replicas(grid_points, bands, lines, self._delta_tables)
        return [self._finish(*own, lines) for own in zip(requests, sums, strict=True)]

    @cached_property
    def _tables_with_tails(self) -> _DeltaTables:
        pairs = zip(self._integration.broadenings, self._delta_tables, strict=True)
        return [build_delta_tables(self._mesh, b, LAST_CUTOFF) if b.sigma else t for b, t in pairs]

    def _finish(self, request: Request, found: Floats, lines: Ints | None) -> Linewidths:
        grid_point, bands = request.grid_point, np.array(request.bands)
        if any(broadening.sigma for broadening in self._integration.broadenings):
            smallest = found.sum(axis=1).max(axis=2).min(axis=(0, 1))
            faint = self._mesh.active[grid_point, bands] & (smallest < _FAINT)
            if faint.any():
                tables = self._tables_with_tails
                found[..., faint] = self._replicas([grid_point], bands[faint], lines, tables)[0]
        found = found @ self._mesh.degenerate_mean(grid_point, bands)
        samples = WHOLE_SUM if lines is None else lines[..., 0].size * self._mesh.shape[0]
        return Linewidths.of_replicas(found[:, :, None], samples)

    def _replicas(
        self, grid_points: list[int], bands: Ints, lines: Ints | None, tables: _DeltaTables
    ) -> Floats:
        """Return γ (points, replicas, kinds, broadenings, temperatures, bands)."""
        pieces = [self._all(grid_points)] if lines is None else self._some(grid_points[0], lines)
        return np.sum([self._sum(grid_points, bands, tables, *piece) for piece in pieces], axis=0)

    def _sum(
        self,
        grid_points: list[int],
        bands: Ints,
        delta_tables: _DeltaTables,
        triplets: Triplets,
        occupations: Floats,
    ) -> Floats:
        mesh, kinds = self._mesh, self._integration.num_kinds
        replicas, distinct = occupations.shape[:2]
        energies = np.where(mesh.active[grid_points], mesh.frequencies[grid_points], FAR)
        coefficients = np.zeros(
            (len(delta_tables), len(grid_points) * kinds, replicas * distinct, len(bands))
        )
        jobs = [
            (deltas, out)
            for group, out in zip(delta_tables, coefficients, strict=True)
            for deltas in group
        ]
        self._kernel.add_coefficients(
            jobs, triplets, bands, np.repeat(energies[:, bands], kinds, axis=0)
        )
        shape = (len(delta_tables), len(grid_points), kinds, replicas, distinct, len(bands))
        gamma = (occupations.mT @ coefficients.reshape(shape)).transpose(1, 3, 2, 0, 4, 5)
        return (
            gamma
            * self._integration.units[3]
            / np.reshape(list(map(len, delta_tables)), (-1, 1, 1))
        )

    def _all(self, grid_points: list[int]) -> tuple[Triplets, Floats]:
        """Return the irreducible triplets of some grid points in the order of q1."""
        found = [self._mesh.find_triplets(point) for point in grid_points]
        points, multiplicities = map(np.concatenate, zip(*found, strict=True))
        parts = np.repeat(np.arange(len(found)), [len(own) for own, _ in found])
        if len(found) > 1:
            by_q1 = np.argsort(points[:, 1], kind="stable")
            points, multiplicities, parts = (
                a.take(by_q1, axis=0) for a in (points, multiplicities, parts)
            )
        if self._integration.split_umklapp:
            parts = 2 * parts + self._mesh.addresses[points].sum(axis=1).any(axis=1)
        ids = self._mesh.distinct.ids.take(points[:, 1:], axis=0)
        return Triplets(points, multiplicities.astype(float), parts, ids), self._occupations[None]

    def _some(self, grid_point: int, lines: Ints) -> Iterator[tuple[Triplets, Floats]]:
        """Yield the triplets on lines. They meet few frequencies, so each mode gets an id."""
        mesh, length = self._mesh, self._mesh.shape[0]
        multiplicity = mesh.size / (length * lines.shape[1])
        pieces = min(lines.shape[1], -(-_REPLICAS * lines.shape[1] * length // _PIECE))
        for some in np.array_split(lines, pieces, axis=1):
            first = np.empty((*some.shape[:2], length, 3), dtype=np.int64)
            first[..., 0], first[..., 1:] = np.arange(length), some[:, :, None]
            points = np.full((first.size // 3, 3), grid_point)
            points[:, 1] = mesh.point_at(first).ravel()
            points[:, 2] = mesh.point_at(-mesh.addresses[grid_point] - first).ravel()
            parts = np.zeros(len(points), dtype=np.int64)
            if self._integration.split_umklapp:
                parts += mesh.is_umklapp(points)
            of_mesh = mesh.distinct.ids.take(points[:, 1:], axis=0)
            ids = np.arange(of_mesh.size, dtype=np.int32).reshape(of_mesh.shape)
            yield (
                Triplets(points, np.full(len(points), multiplicity), parts, ids),
                self._occupations.take(of_mesh.reshape(_REPLICAS, -1), axis=0),
            )

    def with_kernel(self, kernel: Kernel) -> TripletRates:
        """Return the same sums of another tensor."""
        other = copy.copy(self)
        other._kernel, other.most_requests = kernel, 1
        return other

    def _sample_lines(self, request: Request) -> Ints | None:
        """Return the last two addresses (replicas, lines, 2) of q1, or None if all are fewer."""
        if request.samples == WHOLE_SUM:
            return None
        mesh, grid_point = self._mesh, request.grid_point
        length, lines = mesh.shape[0], mesh.shape[1] * mesh.shape[2]
        reciprocal = np.linalg.inv(mesh.crystal.lattice).T
        step = (abs(np.linalg.det(reciprocal)) / mesh.size) ** (1 / 3)
        spacing = _SPACING * np.linalg.norm(mesh.qpoints(grid_point) @ reciprocal) / step
        wanted = max(request.samples / length, lines / max(spacing, 1.0) ** 2)
        if 2 * wanted >= lines:  # swapping q1 and q2 halves the whole sum
            return None
        count = int(np.ceil(wanted / _REPLICAS))
        random = np.random.default_rng([self._seed, 3, grid_point, request.draw])
        shifts = random.random((_REPLICAS, 1, 2))
        return ((kronecker_points(0, count, 2) + shifts) % 1 * mesh.shape[1:]).astype(int)

"""Three-phonon rates of chosen modes, summed over the mesh or over a sample of its lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.kernels3 import Triplets
from phono3py_pcp.scattering.shell import Shell
from phono3py_pcp.scattering.tables import PointTable
from phono3py_pcp.tensors.arrays import Floats, Ints, spread_points

# The row of a result after those of normal and Umklapp processes. Unless these are told apart,
# all count as normal.
ERROR = 2
# THz. A rate this small may come from the far tails of a Gaussian, which are then included.
_FAINT = 1e-6
_REPLICAS = 4
# Sampled lines lie at most this share of a wave vector's length apart, because the energy
# shell of a long wave is about as small as its wave vector.
_SPACING = 0.25
_PIECE = 2**14  # sampled triplets that are held at once

_Shells = list[list[PointTable[Shell]]]


class Kernel(Protocol):
    """Three-phonon sums of one tensor on some device; see `kernels3.Kernel3`."""

    most_points: int

    def add_coefficients(
        self,
        jobs: Sequence[tuple[PointTable[Shell], Floats]],
        triplets: Triplets,
        bands: Ints,
        energies: Floats,
    ) -> None:
        """Add the coefficient of each level's occupation in γ."""

    def strengths(self, triplets: Ints, bands: Ints, skipped: Ints) -> Floats:
        """Return |V|² / (f0 f1 f2)."""


class ThreePhonon:
    """γ from one kernel. With `samples`, from about so many triplets a grid point.

    The sample depends on the seed and the grid point alone, so two kernels see the same one.
    """

    def __init__(
        self, kernel: Kernel, integration: Integration, samples: int | None = None, seed: int = 0
    ) -> None:
        self._kernel, self._integration, self._mesh = kernel, integration, integration.mesh
        self._samples, self._seed = samples, seed
        # Built now, so that the threads do not race for them.
        self._shells, self._occupations = integration.shells, integration.occupations
        self.most_tasks = kernel.most_points if samples is None else 1

    def __call__(self, tasks: Sequence[tuple[int, Sequence[int]]]) -> list[Floats]:
        """Return γ in THz for each pair of a grid point and bands; all have the same bands.

        A result is (3, broadenings, temperatures, bands): normal, Umklapp, standard error.
        """
        grid_points, bands = [point for point, _ in tasks], np.array(tasks[0][1])
        sums = self._replicas(grid_points, bands, self._shells)
        return [
            self._finish(point, bands, found)
            for point, found in zip(grid_points, sums, strict=True)
        ]

    def _finish(self, grid_point: int, bands: Ints, found: Floats) -> Floats:
        if any(broadening.sigma for broadening in self._integration.broadenings):
            smallest = found.sum(axis=1).max(axis=2).min(axis=(0, 1))
            faint = self._mesh.active[grid_point, bands] & (smallest < _FAINT)
            if faint.any():
                shells = self._integration.shells_with_tails
                found[..., faint] = self._replicas([grid_point], bands[faint], shells)[0]
        found = found @ self._mesh.degenerate_mean(grid_point, bands)
        result = np.zeros((3, *found.shape[2:]))
        result[: found.shape[1]] = found.mean(axis=0)
        if len(found) > 1:
            result[ERROR] = found.sum(axis=1).std(axis=0, ddof=1) / np.sqrt(len(found))
        return result

    def _replicas(self, grid_points: list[int], bands: Ints, shells: _Shells) -> Floats:
        """Return γ (points, replicas, normal and Umklapp, broadenings, temperatures, bands)."""
        lines = self._sample_lines(grid_points[0])
        pieces = [self._all(grid_points)] if lines is None else self._some(grid_points[0], lines)
        return np.sum([self._sum(grid_points, bands, shells, *piece) for piece in pieces], axis=0)

    def _sum(
        self,
        grid_points: list[int],
        bands: Ints,
        shells: _Shells,
        triplets: Triplets,
        occupations: Floats,
    ) -> Floats:
        mesh, kinds = self._mesh, 1 + self._integration.split_umklapp
        replicas, levels = occupations.shape[:2]
        energies = np.where(mesh.active[grid_points], mesh.frequencies[grid_points], 1e20)
        coefficients = np.zeros(
            (len(shells), len(grid_points) * kinds, replicas * levels, len(bands))
        )
        jobs = [
            (shell, out) for group, out in zip(shells, coefficients, strict=True) for shell in group
        ]
        self._kernel.add_coefficients(
            jobs, triplets, bands, np.repeat(energies[:, bands], kinds, axis=0)
        )
        shape = (len(shells), len(grid_points), kinds, replicas, levels, len(bands))
        gamma = (occupations.mT @ coefficients.reshape(shape)).transpose(1, 3, 2, 0, 4, 5)
        return gamma * self._integration.units[3] / np.reshape(list(map(len, shells)), (-1, 1, 1))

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
        levels = self._mesh.levels[1].take(points[:, 1:], axis=0)
        return Triplets(points, multiplicities.astype(float), parts, levels), self._occupations[
            None
        ]

    def _some(self, grid_point: int, lines: Ints) -> Iterator[tuple[Triplets, Floats]]:
        """Yield the triplets on lines. They meet few levels, so each mode gets its own."""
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
            of_mesh = mesh.levels[1].take(points[:, 1:], axis=0)
            levels = np.arange(of_mesh.size, dtype=np.int32).reshape(of_mesh.shape)
            yield (
                Triplets(points, np.full(len(points), multiplicity), parts, levels),
                self._occupations.take(of_mesh.reshape(_REPLICAS, -1), axis=0),
            )

    def _sample_lines(self, grid_point: int) -> Ints | None:
        """Return the last two addresses (replicas, lines, 2) of q1, or None if all are fewer."""
        if self._samples is None:
            return None
        mesh = self._mesh
        length, lines = mesh.shape[0], mesh.shape[1] * mesh.shape[2]
        reciprocal = np.linalg.inv(mesh.crystal.lattice).T
        step = (abs(np.linalg.det(reciprocal)) / mesh.size) ** (1 / 3)
        spacing = _SPACING * np.linalg.norm(mesh.qpoints(grid_point) @ reciprocal) / step
        wanted = max(self._samples / length, lines / max(spacing, 1.0) ** 2)
        if 2 * wanted >= lines:  # swapping q1 and q2 halves the whole sum
            return None
        count = int(np.ceil(wanted / _REPLICAS))
        shifts = np.random.default_rng([self._seed, 3, grid_point]).random((_REPLICAS, 1, 2))
        return ((spread_points(0, count, 2) + shifts) % 1 * mesh.shape[1:]).astype(int)

"""Three-phonon rates of chosen modes, summed over the mesh or over a sample of its lines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.kernels3 import Triplets
from phono3py_pcp.scattering.shell import Shell
from phono3py_pcp.tensors.arrays import Floats, Ints, spread_points

# Rows of a result. Unless Umklapp processes are told apart, all count as normal.
NORMAL, UMKLAPP, ERROR = range(3)
# THz. A rate this small may come from the far tails of a Gaussian, which are then included.
_FAINT = 1e-6
_REPLICAS = 4
# Sampled lines lie at most this share of a wave vector's length apart, because the energy
# shell of a long wave is about as small as its wave vector.
_SPACING = 0.25


class Kernel(Protocol):
    """Three-phonon sums of one tensor on some device; see `kernels3.Kernel3`."""

    def add_coefficients(
        self,
        jobs: Sequence[tuple[Shell, Floats]],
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

    def __call__(self, grid_point: int, bands: Sequence[int]) -> Floats:
        """Return γ in THz, (3, broadenings, temperatures, bands): normal, Umklapp, error."""
        chosen = np.array(bands)
        active = self._mesh.active[grid_point, chosen]
        # (bands, broadenings, replicas, 2, temperatures)
        found = self._replicas(grid_point, chosen, self._shells)
        if any(broadening.sigma for broadening in self._integration.broadenings):
            faint = active & (found.sum(axis=3).max(axis=3).min(axis=(1, 2)) < _FAINT)
            if faint.any():
                shells = self._integration.shells_with_tails
                found[faint] = self._replicas(grid_point, chosen[faint], shells)
        found = np.tensordot(found, self._mesh.degenerate_mean(grid_point, chosen), (0, 0))
        replicas = found.shape[1]
        result = np.zeros((3, len(found), *found.shape[3:]))
        result[:ERROR] = found.mean(axis=1).swapaxes(0, 1)
        if replicas > 1:
            result[ERROR] = found.sum(axis=2).std(axis=1, ddof=1) / np.sqrt(replicas)
        return result

    def _replicas(self, grid_point: int, bands: Ints, shells: list[list[Shell]]) -> Floats:
        mesh, split = self._mesh, self._integration.split_umklapp
        sampled = self._sample(grid_point)
        if sampled is None:
            points, multiplicities = mesh.find_triplets(grid_point)
            replicas, levels = 1, mesh.levels[1][points[:, 1:]]
            occupations = self._occupations[None]
            umklapp = mesh.addresses[points].sum(axis=1).any(axis=1) if split else False
        else:
            replicas, count = sampled.shape[:2]
            points = sampled.reshape(-1, 3)
            multiplicities = np.full(len(points), mesh.size / count)
            # A sample meets few of the mesh's levels, so each of its modes gets its own.
            levels = np.arange(2 * mesh.num_bands * len(points), dtype=np.int32)
            levels = levels.reshape(len(points), 2, -1)
            occupations = self._occupations[mesh.levels[1][sampled[:, :, 1:]].reshape(replicas, -1)]
            umklapp = mesh.is_umklapp(points) if split else False
        parts = np.zeros(len(points), dtype=np.int64) + umklapp
        triplets = Triplets(points, multiplicities * self._integration.units[3], parts, levels)

        energies = np.where(mesh.active[grid_point], mesh.phonons.frequencies[grid_point], 1e20)
        shape = (len(shells), len(bands), 1 + split, replicas * occupations.shape[1])
        coefficients = np.zeros(shape)
        jobs = [
            (shell, out) for group, out in zip(shells, coefficients, strict=True) for shell in group
        ]
        self._kernel.add_coefficients(jobs, triplets, bands, energies[bands])

        by_replica = coefficients.reshape(-1, replicas, occupations.shape[1]).swapaxes(0, 1)
        gamma = (
            (by_replica @ occupations).reshape(replicas, *shape[:3], -1).transpose(2, 1, 0, 3, 4)
        )
        gamma = gamma / np.array([len(group) for group in shells])[:, None, None, None]
        return gamma if split else np.concatenate([gamma, np.zeros_like(gamma)], axis=3)

    def _sample(self, grid_point: int) -> Ints | None:
        """Return triplets (replicas, triplets, 3) on whole lines, or None if all are fewer."""
        if self._samples is None:
            return None
        mesh = self._mesh
        length, lines = mesh.shape[0], mesh.shape[1] * mesh.shape[2]
        own = mesh.addresses[grid_point]
        reciprocal = np.linalg.inv(mesh.phonons.crystal.lattice).T
        step = (abs(np.linalg.det(reciprocal)) / mesh.size) ** (1 / 3)
        spacing = _SPACING * np.linalg.norm(mesh.phonons.qpoints[grid_point] @ reciprocal) / step
        wanted = max(self._samples / length, lines / max(spacing, 1.0) ** 2)
        if 2 * wanted >= lines:  # swapping q1 and q2 halves the whole sum
            return None
        count = int(np.ceil(wanted / _REPLICAS))
        shifts = np.random.default_rng([self._seed, 3, grid_point]).random((_REPLICAS, 1, 2))
        starts = ((spread_points(0, count, 2) + shifts) % 1 * mesh.shape[1:]).astype(int)
        first = np.empty((_REPLICAS, count, length, 3), dtype=np.int64)
        first[..., 0], first[..., 1:] = np.arange(length), starts[:, :, None]
        first = first.reshape(_REPLICAS, -1, 3)
        partners = mesh.point_at(first), mesh.point_at(-own - first)
        return np.stack([np.full_like(partners[0], grid_point), *partners], axis=2)

"""Four-phonon rates of one grid point: the exact sum, or a sample with its standard error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from phono3py_pcp.devices import uses_torch_kernels
from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.linewidths import WHOLE_SUM, Linewidths, Request
from phono3py_pcp.scattering.sampled.mode_tables import ModeTables
from phono3py_pcp.scattering.sampled.quartet_kernel import QuartetKernel, Quartets
from phono3py_pcp.simd.vectors import padded
from phono3py_pcp.tensors.arrays import Floats, Ints, box_points, kronecker_points
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel

CHANNELS = ("--", "+-", "++")
# Independent shifts of the sequence. Their spread gives the error bar.
REPLICAS = 32
_CORRECTED_SHARE = 16  # one sample in so many is also evaluated uncompressed
_CORRECTED_OF_EXACT = 8  # points of each replica that correct an exact sum
_EXACT_CUTOFF = 8.0  # standard deviations, where a Gaussian is 1e-14
# Below this height a sampled Gaussian is kept at random, in proportion to its value. That
# costs little noise, halves the work, and unlike a cut leaves no bias.
_FLOOR = 0.15
_BATCH = 2**15


class Kernel(Protocol):
    """Four-phonon sums of one tensor on some device; see `quartet_kernel.QuartetKernel`."""

    def add_rates(self, quartets: Quartets, bands: Ints, out: Floats) -> None:
        """Add the quartets' terms to `out`."""


def kernel_for(
    tensor: ForceConstants | PCPModel, mesh: Mesh, modes: ModeTables, device: str | None
) -> Kernel:
    """Return the kernel for a device."""
    if not uses_torch_kernels(device):
        return QuartetKernel(tensor, mesh, modes)
    from phono3py_pcp.scattering.sampled.torch_kernels import TorchQuartetKernel

    return TorchQuartetKernel(tensor, mesh, modes, device)


class QuartetRates:
    """γ4 from one kernel, corrected by an uncompressed one on part of the same sample.

    A sample is a pair (q1, q2), with all its combinations of bands.
    """

    order, most_requests = 4, 1

    def __init__(
        self, kernel: Kernel, uncompressed: Kernel | None, integration: Integration, seed: int
    ) -> None:
        self._kernel, self._uncompressed = kernel, uncompressed
        self._integration, self._mesh, self._seed = integration, integration.mesh, seed

    def __call__(self, requests: Sequence[Request]) -> list[Linewidths]:
        """Return the linewidths of each request."""
        return [self._linewidths(request) for request in requests]

    def _linewidths(self, request: Request) -> Linewidths:
        grid_point, bands = request.grid_point, np.array(request.bands)
        points = -(-request.samples // REPLICAS)  # of each replica

        def sampled(kernel: Kernel, count: int) -> Floats:
            batches = self._sample(grid_point, count, request.draw)
            return self._sum(kernel, batches, bands, REPLICAS) * (self._mesh.size**2 / count)

        if request.samples == WHOLE_SUM:
            replicas = self._sum(self._kernel, self._all(grid_point), bands, 1)
        else:
            replicas = sampled(self._kernel, points)
        correction = np.zeros_like(replicas)
        if self._uncompressed is not None:
            count = -(-points // _CORRECTED_SHARE) or _CORRECTED_OF_EXACT
            correction = sampled(self._uncompressed, count) - sampled(self._kernel, count)
        mean = self._mesh.degenerate_mean(grid_point, bands) * self._integration.units[4]
        replicas, correction = (replicas + correction) @ mean, correction @ mean
        summed = correction.sum(axis=(1, 2)).mean(axis=0)
        return Linewidths.of_replicas(replicas, points * REPLICAS, summed)

    def _sum(
        self, kernel: Kernel, batches: Iterator[Quartets], bands: Ints, replicas: int
    ) -> Floats:
        """Return (replicas, kinds, channels, one broadening, temperatures, bands)."""
        count, kinds = len(self._integration.temperatures), self._integration.num_kinds
        sums = np.zeros((replicas * kinds, len(CHANNELS), len(bands), padded(count)))
        for quartets in batches:
            kernel.add_rates(quartets, bands, sums)
        return sums.reshape(replicas, kinds, len(CHANNELS), 1, len(bands), -1)[..., :count].mT

    def _sample(self, grid_point: int, count: int, draw: int) -> Iterator[Quartets]:
        """Yield the first `count` points of each replica, whoever asks and in whatever order."""
        shifts = np.random.default_rng([self._seed, 4, grid_point, draw]).random((REPLICAS, 7))
        for start in range(0, count, _BATCH // REPLICAS):
            sequence = kronecker_points(start, min(count, start + _BATCH // REPLICAS), 7)
            uniform = ((sequence[:, None] + shifts) % 1).reshape(-1, 7)
            addresses = (uniform[:, :6].reshape(-1, 2, 3) * self._mesh.shape).astype(np.int64)
            squared_cutoffs = -2 * np.log(_FLOOR * (1 - uniform[:, 6]))
            replicas = np.arange(len(uniform)) % REPLICAS
            yield self._quartets(grid_point, addresses, replicas, squared_cutoffs, _FLOOR)

    def _all(self, grid_point: int) -> Iterator[Quartets]:
        size, box = self._mesh.size, box_points(self._mesh.shape)
        for start in range(0, size**2, _BATCH):
            pairs = np.arange(start, min(size**2, start + _BATCH), dtype=np.int64)
            addresses = box[np.column_stack(np.divmod(pairs, size))]
            squared_cutoffs = np.full(len(pairs), _EXACT_CUTOFF**2)
            yield self._quartets(grid_point, addresses, np.zeros_like(pairs), squared_cutoffs, 0.0)

    def _quartets(
        self,
        grid_point: int,
        addresses: Ints,
        replicas: Ints,
        squared_cutoffs: Floats,
        floor: float,
    ) -> Quartets:
        mesh = self._mesh
        last = mesh.point_at(-mesh.addresses[grid_point] - addresses.sum(axis=1))
        points = np.column_stack([np.full_like(last, grid_point), mesh.point_at(addresses), last])
        umklapp = mesh.is_umklapp(points) if self._integration.split_umklapp else 0
        return Quartets(
            points, self._integration.num_kinds * replicas + umklapp, squared_cutoffs, floor
        )

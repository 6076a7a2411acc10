"""The three- and four-phonon kernels in torch, for GPUs.

They take every band combination, so that shapes do not depend on the data: within a batch
nothing has to come back to the host. Batches are sized by the numbers that they hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from phono3py_pcp.scattering import kernels4, tetrahedra
from phono3py_pcp.scattering.kernels3 import Triplets
from phono3py_pcp.scattering.mesh import Mesh
from phono3py_pcp.scattering.shell import SIGNS as SHELL_SIGNS
from phono3py_pcp.scattering.shell import Shell
from phono3py_pcp.scattering.stars import vectors
from phono3py_pcp.scattering.tables import PointTable
from phono3py_pcp.tensors.arrays import AnyArray, Floats, Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.fourier import Backend, project, transform_of
from phono3py_pcp.tensors.model import PCPModel

_BATCH_NUMBERS = {"cpu": 2**24}
_BATCH_NUMBERS_ON_GPU = 2**27


class TorchBackend(Backend):
    """Arrays on a torch device, in double precision where it has that."""

    xp: Any = torch

    def __init__(self, device: torch.device, *, double: bool = True) -> None:
        double = double and device.type != "mps"
        self.device, self._host = device, Backend(double=double)
        self.real_dtype = torch.float64 if double else torch.float32
        self.complex_dtype = torch.complex128 if double else torch.complex64

    def put(self, array: AnyArray) -> torch.Tensor:
        """Return a host array on the device."""
        return torch.from_numpy(self._host.put(array).copy()).to(self.device)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> torch.Tensor:
        """Return zeros on the device."""
        return torch.zeros(shape, dtype=dtype, device=self.device)

    def transposed(self, array: torch.Tensor, axes: list[int]) -> torch.Tensor:
        """Return a view with the axes in the given order."""
        return array.permute(axes)


class _TorchVertex:
    """|V|² of all band combinations, for any order."""

    def __init__(
        self, tensor: ForceConstants | PCPModel, mesh: Mesh, backend: TorchBackend
    ) -> None:
        self._backend, self._num_bands = backend, mesh.num_bands
        self._transform = transform_of(tensor, backend)
        points = np.arange(len(mesh.addresses))
        self._qpoints = backend.put(mesh.qpoints(points))
        self._vectors = backend.put(vectors(mesh.stars, points))

    def squared(self, points: torch.Tensor, bands: torch.Tensor) -> torch.Tensor:
        """Return |V|² / (f0 f1 ...), (tuples, bands, all bands, ...)."""
        vertex = project(self._transform(self._qpoints[points]), self._vectors[points])
        return (vertex.real.square() + vertex.imag.square()).index_select(1, bands)

    def _batches(self, count: int, numbers_each: int) -> Iterator[slice]:
        budget = _BATCH_NUMBERS.get(self._backend.device.type, _BATCH_NUMBERS_ON_GPU)
        step = max(1, budget // (numbers_each + self._transform.footprint))
        return (slice(start, start + step) for start in range(0, count, step))


class TorchKernel3(_TorchVertex):
    """Three-phonon sums on a torch device; see `kernels3.Kernel3` for the interface."""

    most_points = 1

    def __init__(
        self, tensor: ForceConstants | PCPModel, mesh: Mesh, backend: TorchBackend
    ) -> None:
        super().__init__(tensor, mesh, backend)
        self._corners = backend.put(tetrahedra.CORNERS)
        self._shells: dict[PointTable[Shell], Shell] = {}

    def add_coefficients(
        self,
        jobs: Sequence[tuple[PointTable[Shell], Floats]],
        triplets: Triplets,
        bands: Ints,
        energies: Floats,
    ) -> None:
        """Add the coefficient of each level's occupation in γ."""
        for shell, out in jobs:
            out += self.coefficients(shell, triplets, bands, energies, out.shape).cpu().numpy()

    def coefficients(
        self,
        table: PointTable[Shell],
        triplets: Triplets,
        bands: Ints,
        energies: Floats,
        shape: tuple[int, ...],
    ) -> torch.Tensor:
        """Return the coefficients (parts, levels, bands), on the device."""
        put = self._backend.put
        if table not in self._shells:
            self._shells[table] = Shell(*[*map(put, table.whole[:4]), *table.whole[4:]])  # type: ignore[arg-type]
        shell = self._shells[table]
        points, multiplicities, chosen = (
            put(triplets.points),
            put(triplets.multiplicities),
            put(bands),
        )
        places = put(triplets.levels + shape[1] * triplets.parts[:, None, None])
        own = put(energies.clip(max=1e6)[triplets.parts])[:, :, None, None]
        sums = self._backend.zeros((shape[0] * shape[1], shape[2]), self._backend.real_dtype)
        numbers = len(bands) * self._num_bands**2 * (10 if shell.sigma else 24 * 12)
        for batch in self._batches(len(points), numbers):
            strengths = (
                self.squared(points[batch], chosen) * multiplicities[batch, None, None, None]
            )
            decay, first, second = self._weights(
                shell, own[batch], points[batch, 1], points[batch, 2]
            )
            for partner, factor in enumerate((decay + first - second, decay - first + second)):
                rates = (strengths * factor).sum(dim=3 - partner).mT.flatten(0, 1)
                sums.index_add_(0, places[batch, partner].flatten(), rates)
        return sums.view(shape)

    def strengths(self, triplets: Ints, bands: Ints, skipped: Ints) -> Floats:
        """Return |V|² / (f0 f1 f2); 0 where `skipped`."""
        points, chosen = self._backend.put(triplets), self._backend.put(bands)
        result = np.empty(skipped.shape)
        for batch in self._batches(len(points), 0):
            result[batch] = self.squared(points[batch], chosen).cpu().numpy()
        return result * (skipped == 0)

    def _weights(
        self, shell: Any, own: torch.Tensor, point1: Any, point2: Any
    ) -> list[torch.Tensor]:
        """Return δ of the three channels, each (triplets, bands, all bands, all bands)."""
        f1, f2 = (
            shell.frequencies[point1][:, None, :, None],
            shell.frequencies[point2][:, None, None],
        )
        signs = SHELL_SIGNS.tolist()
        gaps = [own - s1 * f1 - s2 * f2 for s1, s2 in signs]
        if shell.sigma:
            near = torch.stack(gaps).abs().amin(dim=0) <= shell.cutoff
            height = near.to(own.dtype) / (math.sqrt(2 * math.pi) * shell.sigma)
            return [height * torch.exp(-0.5 * (gap / shell.sigma) ** 2) for gap in gaps]
        first = shell.stencils[point1][:, None, :, None][..., self._corners]
        second = shell.stencils[point2].flip(-1)[:, None, None][..., self._corners]
        weights = [
            _tetrahedron_weights(s1 * first + s2 * second, gap)
            for (s1, s2), gap in zip(signs, gaps, strict=True)
        ]
        if len(shell.sets):
            mean1, mean2 = (_set_means(shell.sets[point], own) for point in (point1, point2))
            weights = [mean1 @ weight @ mean2 for weight in weights]
        return weights


def _set_means(sets: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    together = (sets[:, :, None, 0] == sets[:, None, :, 0]).to(like.dtype)
    return (together / together.sum(dim=2, keepdim=True))[:, None]


def _tetrahedron_weights(corners: torch.Tensor, gap: torch.Tensor) -> torch.Tensor:
    """Sum the 24 central weights for corner values (..., 24, 3) relative to the centre."""
    low, middle, high = corners.sort(dim=-1).values.unbind(dim=-1)
    x, flipped = gap.abs()[..., None], (gap < 0)[..., None]
    a, c = torch.where(flipped, -high, low), torch.where(flipped, -low, high)
    b = torch.where(flipped, -middle, middle)
    below, between, above = tetrahedra.cases.py_func(a, b, c, x)
    top, bottom = (
        torch.where(x < a, first, torch.where(x < b, second, third))
        for first, second, third in zip(below, between, above, strict=True)
    )
    return torch.where(x < c, top / bottom.clamp_min(tetrahedra.TINY), 0.0).sum(dim=-1) / 6


class TorchKernel4(_TorchVertex):
    """Four-phonon sums on a torch device; see `kernels4.Kernel4` for the interface."""

    def __init__(
        self,
        tensor: ForceConstants | PCPModel,
        mesh: Mesh,
        levels: kernels4.Levels,
        backend: TorchBackend,
    ) -> None:
        super().__init__(tensor, mesh, backend)
        self._of_mode = backend.put(levels.of_mode.astype(np.int64))
        self._frequencies, self._variances = (
            backend.put(levels.frequencies),
            backend.put(levels.variances),
        )
        # Without the 1/2, a cold mode's small number survives single precision.
        self._occupations = backend.put((levels.occupations - 0.5).clip(min=0))

    def add_rates(self, quartets: kernels4.Quartets, bands: Ints, out: Floats) -> None:
        """Add the quartets' terms to `out`."""
        out += self.rates(quartets, bands, out.shape).cpu().numpy()

    def rates(
        self, quartets: kernels4.Quartets, bands: Ints, shape: tuple[int, ...]
    ) -> torch.Tensor:
        """Return the terms (parts, 3, bands, temperatures padded), on the device."""
        put = self._backend.put
        points, parts, reaches = put(quartets.points), put(quartets.parts), put(quartets.reaches)
        chosen, sums = put(bands), self._backend.zeros(shape, self._backend.real_dtype)
        for batch in self._batches(len(points), self._num_bands**3 * 6 * (len(bands) + shape[3])):
            strengths = self.squared(points[batch], chosen).flatten(2)
            levels = self._of_mode[points[batch]]
            own = self._frequencies[levels[:, 0].index_select(1, chosen)][:, :, None]
            partners = (
                levels[:, 1, :, None, None],
                levels[:, 2, None, :, None],
                levels[:, 3, None, None],
            )
            f1, f2, f3 = (self._frequencies[level] for level in partners)
            n1, n2, n3 = (self._occupations[level] for level in partners)
            v1, v2, v3 = (self._variances[level] for level in partners)
            precision = 1 / (v1 + v2 + v3).flatten(1)[:, None]
            factors = (
                1 + n1 + n2 + n3 + n1 * n2 + (n1 + n2) * n3,
                n1 * (1 + n2 + n3) - n2 * n3,
                n1 * n2 - (1 + n1 + n2) * n3,
            )
            terms = []
            for (s1, s2), share, factor in zip(
                kernels4.SIGNS.tolist(), kernels4.FACTORS.tolist(), factors, strict=True
            ):
                squares = (own - (s1 * f1 + s2 * f2 + f3).flatten(1)[:, None]).square() * precision
                delta = torch.exp(-0.5 * squares).clamp_min(quartets.floor)
                delta = (
                    delta
                    * (squares < reaches[batch, None, None])
                    * (precision / (2 * math.pi)).sqrt()
                )
                terms.append(share * (delta * strengths) @ factor.flatten(1, 3))
            sums.index_add_(0, parts[batch], torch.stack(terms, dim=1))
        return sums

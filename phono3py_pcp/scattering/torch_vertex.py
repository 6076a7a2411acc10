"""The vertex in torch, which the kernels for GPUs share.

They take every band combination, so that shapes do not depend on the data: within a batch
nothing has to come back to the host. Batches are sized by the numbers that they hold.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from phono3py_pcp.devices import torch_device
from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.phonons.stars import vectors
from phono3py_pcp.tensors.arrays import AnyArray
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


def backend_on(device: str | None) -> TorchBackend:
    """Return the backend of a named device."""
    return TorchBackend(torch_device(device))


class TorchPhonons:
    """The phonons of a mesh on a device."""

    def __init__(self, mesh: Mesh, device: str | None) -> None:
        self._backend = backend = backend_on(device)
        self._num_bands, points = mesh.num_bands, np.arange(len(mesh.addresses))
        self._qpoints = backend.put(mesh.qpoints(points))
        self._vectors = backend.put(vectors(mesh.stars, points))

    def _batches(self, count: int, numbers_each: int) -> Iterator[slice]:
        budget = _BATCH_NUMBERS.get(self._backend.device.type, _BATCH_NUMBERS_ON_GPU)
        step = max(1, budget // numbers_each)
        return (slice(start, start + step) for start in range(0, count, step))


class TorchVertex(TorchPhonons):
    """|V|² of all band combinations, for any order."""

    def __init__(self, tensor: ForceConstants | PCPModel, mesh: Mesh, device: str | None) -> None:
        super().__init__(mesh, device)
        self._transform = transform_of(tensor, self._backend)

    def squared(self, points: torch.Tensor, bands: torch.Tensor) -> torch.Tensor:
        """Return |V|² / (f0 f1 ...), (tuples, bands, all bands, ...)."""
        vertex = project(self._transform(self._qpoints[points]), self._vectors[points])
        return (vertex.real.square() + vertex.imag.square()).index_select(1, bands)

    def _batches(self, count: int, numbers_each: int) -> Iterator[slice]:
        return super()._batches(count, numbers_each + self._transform.footprint)

"""The amplitudes A(Q) of a PCP model's modes on phonons, laid out for the kernels."""

from __future__ import annotations

from math import factorial
from typing import Any

import numpy as np

from phono3py_pcp.scattering.complex_simd import aligned_zeros
from phono3py_pcp.scattering.mesh import Mesh
from phono3py_pcp.scattering.simd import padded
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.model import PCPModel

_BATCH_NUMBERS = 2**18


class Amplitudes:
    """Tabulates A(Q) / sqrt(f), scaled so that the sum of the permanents is the vertex.

    A table has shape (points, bands, 2, n × padded rank): real and imaginary parts apart,
    then the modes, then the terms. All that one phonon needs is contiguous, and a vector
    holds one mode of eight terms.
    """

    def __init__(self, model: PCPModel, mesh: Mesh, dtype: Any = np.float32) -> None:
        cells, modes = model.by_cell
        modes = modes / factorial(model.order) ** (1 / model.order)
        modes = np.pad(modes, [(0, 0)] * 3 + [(0, padded(model.rank) - model.rank)])
        self._mesh, self._dtype = mesh, dtype
        self._cells = 2 * np.pi * cells.T
        self._modes = modes.reshape(len(cells), -1).astype(dtype)
        self.width = model.order * padded(model.rank)
        self.bytes_per_point = 2 * mesh.num_bands * self.width * np.dtype(dtype).itemsize

    def tabulate(self, points: Ints) -> Floats:
        """Return the table of the given grid points."""
        bands = self._mesh.num_bands
        table = aligned_zeros((len(points), bands, 2, self.width), self._dtype)
        step = max(1, _BATCH_NUMBERS // (2 * bands * self.width))
        for start in range(0, len(points), step):
            batch = points[start : start + step]
            angles = (self._mesh.phonons.qpoints[batch] @ self._cells).astype(self._dtype)
            phases = np.stack([np.cos(angles), np.sin(angles)], axis=1)
            on_atoms = phases.reshape(2 * len(batch), -1) @ self._modes
            # The complex product with u, as one real matrix for each point.
            u = self._mesh.vectors(batch).mT
            mixing = np.empty((len(batch), bands, 2, 2, bands), self._dtype)
            mixing[:, :, 0, 0] = mixing[:, :, 1, 1] = u.real
            mixing[:, :, 0, 1], mixing[:, :, 1, 0] = -u.imag, u.imag
            np.matmul(
                mixing.reshape(-1, 2 * bands, 2 * bands),
                on_atoms.reshape(-1, 2 * bands, self.width),
                out=table[start : start + step].reshape(-1, 2 * bands, self.width),
            )
        return table

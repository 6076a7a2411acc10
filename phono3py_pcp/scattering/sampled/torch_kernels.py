"""The kernels of sampled processes in torch, for GPUs."""

from __future__ import annotations

import math

import numpy as np
import torch

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.scattering.sampled import quartet_kernel
from phono3py_pcp.scattering.sampled.mode_tables import ModeTables
from phono3py_pcp.scattering.torch_vertex import TorchVertex
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel


class TorchQuartetKernel(TorchVertex):
    """Four-phonon sums on a torch device; see `QuartetKernel` for the interface."""

    def __init__(
        self,
        tensor: ForceConstants | PCPModel,
        mesh: Mesh,
        modes: ModeTables,
        device: str | None,
    ) -> None:
        super().__init__(tensor, mesh, device)
        backend = self._backend
        self._frequency_ids = backend.put(modes.frequency_ids.astype(np.int64))
        self._frequencies, self._variances = (
            backend.put(modes.frequencies),
            backend.put(modes.variances),
        )
        # Without the 1/2, a cold mode's small number survives single precision.
        self._occupations = backend.put((modes.occupations - 0.5).clip(min=0))

    def add_rates(self, quartets: quartet_kernel.Quartets, bands: Ints, out: Floats) -> None:
        """Add the quartets' terms to `out`."""
        out += self.rates(quartets, bands, out.shape).cpu().numpy()

    def rates(
        self, quartets: quartet_kernel.Quartets, bands: Ints, shape: tuple[int, ...]
    ) -> torch.Tensor:
        """Return the terms (parts, 3, bands, temperatures padded), on the device."""
        put = self._backend.put
        points, parts, squared_cutoffs = (
            put(quartets.points),
            put(quartets.parts),
            put(quartets.squared_cutoffs),
        )
        chosen, sums = put(bands), self._backend.zeros(shape, self._backend.real_dtype)
        for batch in self._batches(len(points), self._num_bands**3 * 6 * (len(bands) + shape[3])):
            strengths = self.squared(points[batch], chosen).flatten(2)
            ids = self._frequency_ids[points[batch]]
            own = self._frequencies[ids[:, 0].index_select(1, chosen)][:, :, None]
            partners = (
                ids[:, 1, :, None, None],
                ids[:, 2, None, :, None],
                ids[:, 3, None, None],
            )
            f1, f2, f3 = (self._frequencies[own] for own in partners)
            n1, n2, n3 = (self._occupations[own] for own in partners)
            v1, v2, v3 = (self._variances[own] for own in partners)
            precision = 1 / (v1 + v2 + v3).flatten(1)[:, None]
            factors = (
                1 + n1 + n2 + n3 + n1 * n2 + (n1 + n2) * n3,
                n1 * (1 + n2 + n3) - n2 * n3,
                n1 * n2 - (1 + n1 + n2) * n3,
            )
            terms = []
            for (s1, s2), share, factor in zip(
                quartet_kernel.SIGNS.tolist(), quartet_kernel.FACTORS.tolist(), factors, strict=True
            ):
                squares = (own - (s1 * f1 + s2 * f2 + f3).flatten(1)[:, None]).square() * precision
                delta = torch.exp(-0.5 * squares).clamp_min(quartets.floor)
                delta = (
                    delta
                    * (squares < squared_cutoffs[batch, None, None])
                    * (precision / (2 * math.pi)).sqrt()
                )
                terms.append(share * (delta * strengths) @ factor.flatten(1, 3))
            sums.index_add_(0, parts[batch], torch.stack(terms, dim=1))
        return sums

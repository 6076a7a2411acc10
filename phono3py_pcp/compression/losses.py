"""The loss |model - Φ| / |Φ| in both metrics, measured on held-out wave vectors.

The wave vectors lie off the mesh of the fit, so a model cannot look good by fitting the
mesh alone. The difference is taken before squaring, so a small loss keeps its digits.
"""

from __future__ import annotations

import numpy as np

from phono3py_pcp.compression.metric import thermal_vectors
from phono3py_pcp.tensors.arrays import Complexes
from phono3py_pcp.tensors.fit_record import Losses
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.fourier import conserving_tuples, project, transform_at
from phono3py_pcp.tensors.model import PCPModel
from phono3py_pcp.tensors.phonons import PhononSolver

# Tuples of wave vectors: fewer for large cells, where each averages over more bands.
_MOST_TUPLES, _FEWEST_TUPLES, _ENTRIES = 512, 12, 2**22


class LossMeter:
    """Compares models with one tensor."""

    def __init__(self, tensor: ForceConstants | PCPModel, phonons: PhononSolver) -> None:
        bands = 3 * len(tensor.crystal)
        count = int(np.clip(_ENTRIES // bands**tensor.order, _FEWEST_TUPLES, _MOST_TUPLES))
        self._qpoints = conserving_tuples(count, tensor.order)
        vectors = thermal_vectors(phonons(self._qpoints.reshape(-1, 3)))
        self._vectors = vectors.reshape(-1, tensor.order, bands, bands).astype(np.complex64)
        self._reference = transform_at(tensor, self._qpoints)
        self.norms = self._root_mean_squares(self._reference)

    def __call__(self, model: ForceConstants | PCPModel) -> Losses:
        """Return the losses of a model."""
        errors = self._root_mean_squares(transform_at(model, self._qpoints) - self._reference)
        return Losses(errors.frobenius / self.norms.frobenius, errors.thermal / self.norms.thermal)

    def _root_mean_squares(self, transformed: Complexes) -> Losses:
        frobenius, thermal = (
            float(np.sqrt(np.square(np.abs(array), dtype=float).sum() / len(array)))
            for array in (transformed, project(transformed, self._vectors))
        )
        return Losses(frobenius, thermal)

"""The squared error of a PCP model and its gradient, without the model tensor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from phono3py_pcp.compression.basis import Basis
from phono3py_pcp.compression.metric import Metric
from phono3py_pcp.compression.norm import ModelNorm
from phono3py_pcp.compression.packed import PackedTarget

# Weight of Σ λ², which keeps terms from growing large in order to cancel each other.
_RIDGE = 1e-6
_DAMPING = 1e-2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """|model - Φ|² - |Φ|² at one point, with what the solver needs."""

    value: float
    gradient: torch.Tensor
    # (n rank, n rank): the Hessian that alternating least squares would use, at lag 0
    curvature: torch.Tensor


class Objective:
    """The error as a function of the vectors x, shape (dimension, n, rank).

    Terms are sorted by support, `counts[g]` of them on support g. Their weights λ are part
    of the vectors, which are coordinates in that support's basis, padded with zeros.
    """

    def __init__(
        self, metric: Metric, bases: list[Basis], targets: list[PackedTarget], counts: list[int]
    ) -> None:
        like = targets[0].matrix
        bounds = np.cumsum([0, *counts])
        self._groups = [
            (slice(start, stop), target, torch.from_numpy(_real_features(basis)).to(like))
            for start, stop, target, basis in zip(bounds, bounds[1:], targets, bases, strict=False)
            if stop > start
        ]
        has_penalty = bases[0].strain_scale > 0
        self._norm = ModelNorm(metric, targets[0].order, sum(counts), has_penalty, like)

    def __call__(self, vectors: torch.Tensor) -> Evaluation:
        """Evaluate the value, the gradient and the curvature."""
        order = vectors.shape[1]
        features = torch.cat(
            [
                (matrix @ vectors[: target.dimension, :, terms].flatten(1)).view(
                    len(matrix), order, -1
                )
                for terms, target, matrix in self._groups
            ],
            dim=2,
        )
        feature_gradient, curvature = self._norm(features)

        squares = vectors.square().sum(dim=0).clamp_min(1e-30)
        norm_gradient = 2 * _RIDGE * vectors * (squares.prod(dim=0) / squares)
        overlap_gradient = torch.zeros_like(vectors)
        for terms, target, matrix in self._groups:
            size = target.dimension
            pulled = matrix.T @ feature_gradient[:, :, terms].flatten(1)
            norm_gradient[:size, :, terms] += pulled.view(size, order, -1)
            overlap_gradient[:size, :, terms] = target.derivatives(
                vectors[:size, :, terms].contiguous()
            )
        # Both parts are homogeneous in x, of degrees 2n and n, which gives their values.
        parts = vectors * (norm_gradient / (2 * order) - overlap_gradient * (2 / order))
        value = float(parts.sum(dim=0).cpu().sum(dtype=torch.float64))
        return Evaluation(value, norm_gradient - 2 * overlap_gradient, curvature)

    def preconditioner(self, evaluation: Evaluation) -> torch.Tensor:
        """Return a matrix (n rank, n rank) that approximates the inverse Hessian."""
        curvature = evaluation.curvature
        rank = self._groups[-1][0].stop
        same_support = curvature.new_zeros(rank, rank)
        for terms, _, _ in self._groups:
            same_support[terms, terms] = 1
        order = len(curvature) // rank
        diagonal = curvature.diagonal()
        damping = torch.diag(_DAMPING * diagonal + 1e-5 * diagonal.max())
        return torch.linalg.inv(curvature * same_support.tile(order, order) + damping)


def _real_features(basis: Basis) -> np.ndarray:
    """Stack the nine moments, then for each q the real and imaginary features."""
    waves = np.concatenate([basis.features.real, basis.features.imag], axis=1)
    return np.vstack([basis.moments, waves.reshape(-1, waves.shape[2])])

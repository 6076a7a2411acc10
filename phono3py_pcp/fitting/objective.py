"""The squared error of a PCP model and its gradient, without the model tensor."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np
import torch

from phono3py_pcp.fitting.metric import Basis, Metric
from phono3py_pcp.fitting.target import PackedTarget
from phono3py_pcp.tensors.permanent import Permanents, without

# Weight of Σ λ², which keeps terms from growing large in order to cancel each other.
_RIDGE = 1e-6
_DAMPING = 1e-2
# Lags are taken in batches of about this many correlations, to stay in the cache.
_BATCH_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class Evaluation:
    """|model - Φ|² - |Φ|² at one point, with what the solver needs."""

    value: float
    gradient: torch.Tensor
    # (n rank, n rank): the Hessian that alternating least squares would use, at lag 0
    curvature: torch.Tensor


class Objective:
    """The error as a function of the modes x, shape (dimension, n, rank).

    Terms are sorted by support, `counts[g]` of them on support g. Their weights λ are part
    of the modes, which are coordinates in that support's basis, padded with zeros.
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
        angles = metric.angles(metric.half)  # the kept lags are the kept points
        self._to_lags = torch.from_numpy(np.vstack([np.cos(angles), np.sin(angles)])).to(like)
        self._lag_weights = torch.from_numpy(metric.multiplicity).to(like)
        self._has_penalty = bases[0].strain_scale > 0
        self._num_bands = metric.roots.shape[1]

    def __call__(self, modes: torch.Tensor) -> Evaluation:
        """Evaluate the value, the gradient and the curvature."""
        _, order, rank = modes.shape
        features = torch.cat(
            [
                (matrix @ modes[: target.dimension, :, terms].flatten(1)).view(
                    len(matrix), order, -1
                )
                for terms, target, matrix in self._groups
            ],
            dim=2,
        ).flatten(1)
        feature_gradient, curvature = self._norm_gradient(features, order)
        feature_gradient = feature_gradient.view(-1, order, rank)

        squares = modes.square().sum(dim=0).clamp_min(1e-30)
        norm_gradient = 2 * _RIDGE * modes * (squares.prod(dim=0) / squares)
        overlap_gradient = torch.zeros_like(modes)
        for terms, target, matrix in self._groups:
            size = target.dimension
            pulled = matrix.T @ feature_gradient[:, :, terms].flatten(1)
            norm_gradient[:size, :, terms] += pulled.view(size, order, -1)
            overlap_gradient[:size, :, terms] = target.derivatives(
                modes[:size, :, terms].contiguous()
            )
        # Both parts are homogeneous in x, of degrees 2n and n, which gives their values.
        parts = modes * (norm_gradient / (2 * order) - overlap_gradient * (2 / order))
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

    def _norm_gradient(
        self, features: torch.Tensor, order: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Differentiate |model|² = Σ_ξξ' Σ_L permanent[C^ξξ'(L)] / n! by the features."""
        width = features.shape[1]
        rank, bands = width // order, self._num_bands
        moments, waves = features[:9], features[9:].view(-1, 2 * bands, width)
        turned = torch.cat([waves[:, bands:], -waves[:, :bands]], dim=1)  # times -i
        kept = len(waves)
        # Real and imaginary parts of C(q), then C(L) with the lag as the fastest axis.
        spectrum = features.new_empty(2, kept, width, width)
        torch.bmm(waves.mT, waves, out=spectrum[0])
        torch.bmm(waves.mT, turned, out=spectrum[1])
        flat = spectrum.view(2 * kept, -1)
        blocks = (flat.T @ self._to_lags).view(order, rank, order, rank, kept)
        strains = (moments.T @ moments).view(order, rank, order, rank, 1)

        cofactors = torch.empty_like(blocks)
        weights = self._lag_weights / factorial(order)
        step = max(1, _BATCH_ENTRIES // (order * width * kept))
        batches = [slice(start, start + step) for start in range(0, rank, step)]
        for terms in batches:
            minors = _minors(blocks[:, terms])
            for i, j in np.ndindex(order, order):
                torch.mul(minors.cofactor(i, j), weights, out=cofactors[i, terms, j])
        summed = cofactors.sum(dim=-1).view(width, width)
        if self._has_penalty:
            for terms in batches:
                _add_penalty(cofactors[:, terms], blocks[:, terms], strains[:, terms], weights)
        cofactors = cofactors.view(-1, kept)

        torch.mm(self._to_lags, cofactors.T, out=flat)
        wave_gradient = torch.baddbmm(waves @ spectrum[0], waves, spectrum[0].mT)
        wave_gradient.baddbmm_(turned, spectrum[1].mT).baddbmm_(turned, spectrum[1], alpha=-1)
        gradient = torch.cat([moments @ (summed + summed.T), wave_gradient.view(-1, width)])
        return gradient, cofactors[:, 0].reshape(width, width).clone()


def _minors(blocks: torch.Tensor) -> Permanents:
    return Permanents([row.unbind(dim=1) for row in blocks])


def _add_penalty(
    cofactors: torch.Tensor, blocks: torch.Tensor, strains: torch.Tensor, weights: torch.Tensor
) -> None:
    """Add the derivative by C of the penalty's part, Σ_ij (m_i·m_j) cofactor_ij(C)."""
    minors, indices = _minors(blocks), range(len(blocks))
    for i, j in product(indices, indices):
        change = sum(
            strains[k, :, m] * minors.minor(without(indices, i, k), without(indices, j, m))
            for k, m in product(without(indices, i), without(indices, j))
        )
        cofactors[i, :, j] += change * weights


def _real_features(basis: Basis) -> np.ndarray:
    """Stack the nine moments, then for each q the real and imaginary features."""
    waves = np.concatenate([basis.features.real, basis.features.imag], axis=1)
    return np.vstack([basis.moments, waves.reshape(-1, waves.shape[2])])

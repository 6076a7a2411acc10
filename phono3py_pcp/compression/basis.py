"""The coordinates in which the vectors on a support are fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from phono3py_pcp.compression.metric import Metric
from phono3py_pcp.compression.support import Support
from phono3py_pcp.tensors.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Basis:
    """Factor vectors on a support that are orthonormal in the metric. The fit works in these."""

    support: Support
    vectors: Floats  # (3 sites, dimension)
    features: Complexes  # (kept, bands, dimension), see `Metric.features`
    moments: Floats  # (9, dimension), Σ_s A(s, α) r_γ times the root of the penalty
    strain_scale: float  # that root


def build_bases(
    supports: list[Support], metric: Metric, *, sum_rule: bool, penalty: float
) -> list[Basis]:
    """Return a basis for each support; with `sum_rule`, of vectors that sum to zero.

    The deformation-potential penalty measures one index by the first moments of its vectors.
    `penalty` is the largest ratio of their square to a vector's squared norm.
    """
    raw = []
    for support in supports:
        sites = len(support.atoms)
        allowed = np.kron(np.eye(sites) - sum_rule / sites, np.eye(3))
        features = metric.features(support.atoms, support.cells)
        flat = features.reshape(-1, 3 * sites)
        sizes, axes = np.linalg.eigh(allowed @ (flat.conj().T @ flat).real @ allowed)
        seen = sizes > 1e-9 * sizes[-1]
        vectors = axes[:, seen] / np.sqrt(sizes[seen])
        moments = np.kron(support.offsets.T, np.eye(3)) @ vectors
        raw.append((support, vectors, features @ vectors, moments))
    scale = np.sqrt(penalty) / max(np.linalg.norm(moments, 2) for *_, moments in raw)
    return [Basis(s, vectors, f, moments * scale, scale) for s, vectors, f, moments in raw]

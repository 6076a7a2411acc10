"""What the kernels above third order need of each mode: frequency, width and occupation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.simd.vectors import padded
from phono3py_pcp.tensors.arrays import Floats, Ints

# The adaptive σ, in units of the spread of the three partners' frequencies over a mesh cell.
_ADAPTIVE_SCALE = 0.4
# Past this many points it narrows no further: the rates have converged, and noise would grow.
_FINEST_MESH = 20**3
_POINTS_AT_ONCE = 2**18


class ModeTables(NamedTuple):
    """The modes of the mesh, through the index of their frequency."""

    frequency_ids: Ints  # (points, bands)
    frequencies: Floats  # (distinct,), THz
    variances: Floats  # (distinct,), THz²; those of three partners add up to the Gaussian's σ²
    occupations: Floats  # (distinct, temperatures padded), n + 1/2


def build_mode_tables(integration: Integration, sigma: float | None) -> ModeTables:
    """Return the tables of the kernels, for a fixed Gaussian or with None an adaptive one."""
    frequencies, ids = integration.mesh.distinct
    count = len(integration.temperatures)
    return ModeTables(
        ids,
        frequencies,
        np.full(len(frequencies), sigma**2 / 3) if sigma else _adaptive_variances(integration.mesh),
        np.pad(integration.occupations, ((0, 0), (0, padded(count) - count))),
    )


def _adaptive_variances(mesh: Mesh) -> Floats:
    """Return for each distinct frequency how much it varies within a cell of the mesh."""
    ids, count = mesh.distinct.ids, len(mesh.distinct.values)
    sums, members = np.zeros((2, count))
    for start in range(0, len(ids), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        own = mesh.frequencies[some].clip(min=0)
        squares = sum(
            (mesh.frequencies[mesh.point_at(mesh.addresses[some] + step)].clip(min=0) - own) ** 2
            for step in (*mesh.steps, *-mesh.steps)
        )
        sums += np.bincount(ids[some].ravel(), np.ravel(squares), count)
        members += np.bincount(ids[some].ravel(), minlength=count)
    # The mean over equal frequencies makes the width the same for equivalent and degenerate modes.
    variances = sums / members / 24
    # Flat bands borrow from the rest, so that no Gaussian is far narrower than the others.
    floor = max(0.25 * variances.mean(), (1e-3 * mesh.frequencies.max()) ** 2)
    return _ADAPTIVE_SCALE**2 * max(1, mesh.size / _FINEST_MESH) ** (2 / 3) * (variances + floor)

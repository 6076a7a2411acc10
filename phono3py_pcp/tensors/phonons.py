"""Harmonic phonons, as plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phono3py_pcp.tensors.arrays import Complexes, Floats
from phono3py_pcp.tensors.crystal import Crystal


@dataclass(frozen=True, eq=False)
class Phonons:
    """Phonons at a list of wave vectors, in phonopy's phase convention."""

    crystal: Crystal
    qpoints: Floats  # (points, 3), fractional
    frequencies: Floats  # (points, bands), THz, negative where imaginary
    eigenvectors: Complexes  # (points, 3 atoms, bands)

    def displacements(self) -> Complexes:
        """Return u = e exp(2πi q·τ) / sqrt(m), shaped like the eigenvectors.

        phonopy's e goes with the phase of the site, exp(2πi q·(l + τ)). With the
        atom's position τ moved into u, only the phase of the cell l remains, so
        wave vectors may sum to any reciprocal lattice vector.
        """
        phases = np.exp(2j * np.pi * self.qpoints @ self.crystal.positions.T)
        factors = np.repeat(phases / np.sqrt(self.crystal.masses), 3, axis=1)
        return self.eigenvectors * factors[:, :, None]


PhononSolver = Callable[[Floats], Phonons]

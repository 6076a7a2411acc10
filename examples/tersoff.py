"""Exact force constants of silicon in the Tersoff potential, by automatic differentiation.

The parameters are Tersoff's of 1989, as LAMMPS lists them under Si(D). The energy is a sum
over atoms, each with its four neighbours, so its derivatives are those of a five-atom cluster.
"""

from __future__ import annotations

import numpy as np
import torch
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms

LATTICE_CONSTANT = 5.432  # Å, the minimum of the energy
REPULSION, ATTRACTION = 1830.8, 471.18  # eV
REPULSION_DECAY, ATTRACTION_DECAY = 2.4799, 1.7322  # 1/Å
BETA, POWER, C, D, H = 1.1e-6, 0.78734, 1.0039e5, 16.217, -0.59825


def site_energy(positions: torch.Tensor) -> torch.Tensor:
    """Return the energy of the first of five atoms, whose coordinates are given flat."""
    bonds = positions.view(5, 3)[1:] - positions[:3]
    lengths = bonds.square().sum(dim=1).sqrt()
    cosines = bonds @ bonds.T / lengths.outer(lengths)
    bending = 1 + (C / D) ** 2 - C**2 / (D**2 + (H - cosines) ** 2)
    crowding = (bending * (1 - torch.eye(4))).sum(dim=1)
    bond_order = (1 + (BETA * crowding) ** POWER) ** (-0.5 / POWER)
    repulsion = REPULSION * torch.exp(-REPULSION_DECAY * lengths)
    return (repulsion - bond_order * ATTRACTION * torch.exp(-ATTRACTION_DECAY * lengths)).sum() / 2


def force_constants(ph3: Phono3py, order: int) -> np.ndarray:
    """Return the derivatives of one order, as phono3py's compact array."""
    derivative = torch.func.grad(site_energy)
    for _ in range(order - 1):  # nested reverse mode would need gigabytes
        derivative = torch.func.jacfwd(derivative)
    supercell, own = ph3.supercell, ph3.primitive.p2s_map.tolist()
    result = np.zeros((len(own),) + (len(supercell),) * (order - 1) + (3,) * order)
    for centre in supercell.scaled_positions:
        offsets = supercell.scaled_positions - centre
        offsets = (offsets - np.rint(offsets)) @ supercell.cell
        cluster = np.argsort(np.linalg.norm(offsets, axis=1))[:5]
        for place in np.flatnonzero(np.isin(cluster, own)):
            values = derivative(torch.from_numpy(offsets[cluster].ravel())).numpy()
            blocks = values.reshape((5, 3) * order).transpose(
                *range(0, 2 * order, 2), *range(1, 2 * order, 2)
            )
            result[own.index(cluster[place])][np.ix_(*[cluster] * (order - 1))] += blocks[place]
    return result


def silicon() -> tuple[Phono3py, np.ndarray]:
    """Return a Phono3py object with fc2 and fc3 on a 54-atom supercell, and the fc4 array."""
    lattice = LATTICE_CONSTANT / 2 * (1 - np.eye(3))
    cell = PhonopyAtoms(["Si", "Si"], cell=lattice, scaled_positions=[[0] * 3, [0.25] * 3])
    ph3 = Phono3py(cell, [3, 3, 3], primitive_matrix="P", cutoff_frequency=0.01)
    ph3.fc2, ph3.fc3 = force_constants(ph3, 2), force_constants(ph3, 3)
    return ph3, force_constants(ph3, 4)

"""From another code's calculation, or hiphive's objects, to a Phono3py object."""

from __future__ import annotations

from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from phono3py import Phono3py
from phonopy.physical_units import get_physical_units

from phono3py_pcp.bridge.convert.forces import dipole_fc2
from phono3py_pcp.bridge.convert.harmonic import crystal_of, operations_of, supercell_of
from phono3py_pcp.bridge.hooks.symmetry import lazy_symmetry
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.cells import as_phonopy_cell, express_in, primitive_of
from phono3py_pcp.formats.checks import check_tensor
from phono3py_pcp.formats.foreign import Foreign
from phono3py_pcp.limits import MOST_ATOMS, MOST_SUPERCELL_ATOMS
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.crystal import Crystal, spanning_repeats

_SYMPREC = 1e-4  # Å; files round their coordinates
_CUTOFF_FREQUENCY = 0.01  # THz, as in phono3py's command; rounded files leave Γ above its API's
_SAME = 1e-5  # of fc2, where a supercell holds it
# What two Ewald sums differ by decays as erfc(Λ r / √ε); this many such lengths leave 2e-5.
_EWALD_LENGTHS = 3.0


def harmonic_of(found: Foreign) -> Phono3py:
    """Return an object with the phonons of a calculation, on a supercell that holds its fc2."""
    polar, fc2, ph3 = found.polar, found.tensors[2], None
    if found.supercell_matrix is not None:
        ph3 = _bare(found.crystal, found.supercell_matrix, found.masses)
        own = supercell_of(ph3).through(express_in(fc2, crystal_of(ph3.primitive)))
        if found.is_periodic:
            fc2 = own
        elif own.distance_from(express_in(fc2, own.crystal)) > _SAME and polar is None:
            ph3 = None  # with Born charges, fc2 holds the dipoles of this very supercell
    matrix = found.supercell_matrix
    span = 2 * fc2.pair_distances().max() + 0.05
    if polar is not None and polar.ewald is not None:
        decay = np.sqrt(np.linalg.eigvalsh(polar.dielectric).max()) / polar.ewald
        ph3, span = None, max(span, 2 * _EWALD_LENGTHS * decay)
    if ph3 is None:
        if span**3 / abs(np.linalg.det(found.crystal.lattice)) > MOST_SUPERCELL_ATOMS:
            raise PCPError(
                f"fc2 reaches {span / 2:.0f} Å, which no supercell within the limit holds."
            )
        ph3 = _bare(found.crystal, np.diag(spanning_repeats(found.crystal, span)), found.masses)
    fc2 = express_in(fc2, crystal_of(ph3.primitive))
    remedy = "The cell or the supercell that is stated may not be the one that it was made for."
    check_tensor(fc2, found.sources["fc2"], operations_of(ph3), matrix, lambda: remedy)
    array = supercell_of(ph3).fold(fc2)
    if polar is not None:
        units = get_physical_units()
        nac = {"born": polar.born, "dielectric": polar.dielectric, "method": polar.method}
        nac["factor"] = units.Hartree * units.Bohr
        if polar.ewald is not None:
            width, softest = polar.ewald / (2 * np.pi), np.linalg.eigvalsh(polar.dielectric).min()
            ph3.nac_params = nac | {"Lambda": width, "G_cutoff": 10 * width / np.sqrt(softest)}
            array += dipole_fc2(ph3)
        ph3.nac_params = nac
    ph3.fc2 = array
    return ph3


def _bare(crystal: Crystal, matrix: Ints, masses: Floats | None = None) -> Phono3py:
    atoms = abs(round(np.linalg.det(matrix))) * len(crystal)
    if len(crystal) > MOST_ATOMS or atoms > MOST_SUPERCELL_ATOMS:
        raise PCPError(
            f"The cell has {len(crystal)} atoms and the supercell {atoms}; the limits are "
            f"{MOST_ATOMS} and {MOST_SUPERCELL_ATOMS}."
        )
    with lazy_symmetry():
        cell = as_phonopy_cell(crystal, masses)
        return Phono3py(cell, matrix.T, "P", symprec=_SYMPREC, cutoff_frequency=_CUTOFF_FREQUENCY)


def of_hiphive(source: Any) -> Foreign:
    """Return the calculation in a `ForceConstants` or `ForceConstantPotential` of hiphive."""
    if hasattr(source, "get_force_constants"):
        cell = source.primitive_structure
        span = 2 * max(orbit["maximum_distance"] for orbit in source.orbit_data) + 0.05
        source = source.get_force_constants(cell.repeat(spanning_repeats(_crystal(cell), span)))
    given = _crystal(source.supercell)
    cell = primitive_of(given)
    matrix = np.rint(given.lattice @ np.linalg.inv(cell.lattice)).astype(int)
    ph3 = _bare(cell, matrix)
    supercell, tensors = supercell_of(ph3), {}
    own_index = crystal_of(ph3.supercell).locate(source.supercell.positions)[0]
    homes = {int(np.flatnonzero(own_index == index)[0]) for index in supercell.p2s_map}
    for order in source.orders:
        clusters = (cluster for cluster in source.get_fc_dict(order=order) if homes & set(cluster))
        kept = sorted(
            {own for cluster in clusters for own in permutations(cluster) if own[0] in homes}
        )
        indices = own_index[np.array(kept)]
        indices[:, 0] = supercell.atoms[indices[:, 0]]
        tensors[order] = supercell.unfold(indices, np.array([source[own] for own in kept]))
    masses = source.supercell.get_masses()[np.argsort(own_index)[supercell.p2s_map]]
    sources = dict.fromkeys(("cell", *(f"fc{order}" for order in tensors)), "the object")
    crystal = replace(cell, positions=supercell.crystal.positions)
    return Foreign("hiphive", crystal, tensors, sources, supercell_matrix=matrix, masses=masses)


def _crystal(atoms: Any) -> Crystal:
    return Crystal(
        atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers, atoms.get_masses()
    )

"""Generate the force constants in this folder from a machine-learned potential.

    pip install sevenn hiphive        # no dependencies of phono3py-pcp
    python examples/paper/generate.py [MATERIAL ...]

The forces are those of SevenNet-0, not of DFT. Only ZrO2 has Born charges. fc2 comes from
finite displacements. Random displacements u are evaluated with both signs, which separates
the orders: the even part of the forces gives fc3 (symfc), and the odd part at u less its
linear part, taken from u / 4, gives fc4 (hiphive).
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixSymmetry
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.spacegroup import crystal
from hiphive import ClusterSpace, ForceConstantPotential
from hiphive.force_constant_model import ForceConstantModel
from phono3py import Phono3py
from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms
from sevenn.calculator import SevenNetCalculator

from phono3py_pcp.bridge.harmonic import supercell_of
from phono3py_pcp.formats import shengbte

RMS_DISPLACEMENT = 0.04  # Å along each axis
FC4_SNAPSHOTS = 6
Forces = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Material:
    """A starting structure, and the ranges of Luo et al., arXiv:2503.05913."""

    atoms: Atoms
    repeats: int
    fc3_cutoff: float  # Å; for Si, HgTe and MgO just past the fifth neighbours
    fc4_cutoff: float  # Å; for those, just past the second
    fc3_snapshots: int
    nac_params: dict | None = None


def half_heusler() -> Atoms:
    """Return the primitive cell of TiNiSn."""
    positions = [(0, 0, 0), (0.25, 0.25, 0.25), (0.5, 0.5, 0.5)]
    return Atoms("TiNiSn", scaled_positions=positions, cell=bulk("Cu", a=5.93).cell, pbc=True)


def baddeleyite() -> Atoms:
    """Return monoclinic ZrO2."""
    sites = [(0.277, 0.043, 0.209), (0.071, 0.337, 0.341), (0.448, 0.758, 0.480)]
    return crystal(["Zr", "O", "O"], sites, spacegroup=14, cellpar=[5.2, 5.26, 5.36, 90, 99.6, 90])


# The potential mimics dipole forces, which reach past the supercell: interpolated without them,
# ZrO2's phonons turn imaginary. These isotropic values are within 3 % of the means of the DFT
# values in phononDB (mp-2858, CC BY 4.0).
ZIRCONIA_NAC = {
    "born": np.multiply.outer([5.4] * 4 + [-2.7] * 8, np.eye(3)),
    "dielectric": 5.3 * np.eye(3),
    "factor": 14.399652,
}
MATERIALS = {
    "Si": Material(bulk("Si", a=5.46), 5, 6.3, 4.2, 4),
    "HgTe": Material(bulk("HgTe", "zincblende", a=6.64), 4, 7.7, 5.1, 10),
    "MgO": Material(bulk("MgO", "rocksalt", a=4.25), 5, 5.0, 3.3, 4),
    "TiNiSn": Material(half_heusler(), 4, 6.4, 3.8, 8),
    "ZrO2": Material(baddeleyite(), 2, 5.3, 2.7, 140, ZIRCONIA_NAC),
}


def to_ase(cell: PhonopyAtoms) -> Atoms:
    """Convert a cell."""
    return Atoms(cell.symbols, cell=cell.cell, scaled_positions=cell.scaled_positions, pbc=True)


def relaxed(atoms: Atoms, potential: SevenNetCalculator) -> PhonopyAtoms:
    """Relax cell and positions within the space group."""
    atoms.calc = potential
    atoms.set_constraint(FixSymmetry(atoms))
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=2e-4, steps=300)
    return PhonopyAtoms(
        atoms.get_chemical_symbols(),
        cell=atoms.cell[:],
        scaled_positions=atoms.get_scaled_positions(),
    )


def harmonic(ph3: Phono3py, potential: SevenNetCalculator) -> np.ndarray:
    """Return fc2, after checking that the phonons are stable."""
    phonon = Phonopy(ph3.unitcell, ph3.supercell_matrix, primitive_matrix="P")
    phonon.generate_displacements(distance=0.02, is_plusminus=True)
    phonon.forces = [potential.get_forces(to_ase(c)) for c in phonon.supercells_with_displacements]
    phonon.produce_force_constants(calculate_full_force_constants=False)
    phonon.symmetrize_force_constants(use_symfc_projector=True)
    phonon.nac_params = ph3.nac_params
    phonon.run_mesh([24, 24, 24], is_gamma_center=True)
    frequencies = np.sort(phonon.mesh.frequencies.ravel())[3:]
    print(f"  frequencies from {frequencies[0]:.3f} to {frequencies[-1]:.2f} THz", flush=True)
    if frequencies[0] <= 0:
        raise SystemExit("The phonons are unstable.")
    return phonon.force_constants


def cubic(ph3: Phono3py, forces: Forces, displacements: np.ndarray, cutoff: float) -> None:
    """Fit fc3 to the even part of the forces."""
    rest = forces(0 * displacements[0])
    even = np.array([(forces(u) + forces(-u)) / 2 - rest for u in displacements])
    ph3.dataset = {
        "displacements": np.concatenate([displacements, -displacements]),
        "forces": np.concatenate([even, even]),
    }
    ph3.produce_fc3(fc_calculator="symfc", fc_calculator_options=f"cutoff={cutoff}")


def quartic(ph3: Phono3py, forces: Forces, displacements: np.ndarray, cutoff: float) -> dict:
    """Fit fc4 to the cubic part of the odd forces; return its blocks by supercell atoms."""
    space = ClusterSpace(to_ase(ph3.primitive), [cutoff] * 3)
    supercell = to_ase(ph3.supercell)
    model = ForceConstantModel(supercell, space)
    columns = space.get_parameter_indices(4)
    matrix = np.vstack([model.get_fit_matrix(u)[:, columns] for u in displacements])
    odd = [
        (forces(u) - forces(-u)) / 2 - 2 * (forces(u / 4) - forces(-u / 4)) for u in displacements
    ]
    target = np.ravel(odd) * 16 / 15
    parameters = np.zeros(space.n_dofs)
    parameters[columns] = np.linalg.lstsq(matrix, target)[0]
    residual = np.linalg.norm(matrix @ parameters[columns] - target) / np.linalg.norm(target)
    print(f"  fc4: {len(columns)} parameters leave {residual:.0%} of the cubic forces", flush=True)
    constants = ForceConstantPotential(space, parameters).get_force_constants(supercell)
    own = set(ph3.primitive.p2s_map)
    clusters = [cluster for cluster in constants.get_fc_dict(order=4) if own & set(cluster)]
    orderings = {
        tuple(np.array(cluster)[list(order)].tolist())
        for cluster in clusters
        for order in np.ndindex(4, 4, 4, 4)
        if len(set(order)) == 4
    }
    return {atoms: constants[atoms] for atoms in orderings if atoms[0] in own}


def generate(name: str, potential: SevenNetCalculator) -> None:
    """Write phono3py.yaml, fc2.hdf5, fc3.hdf5 and FORCE_CONSTANTS_4TH.xz of one material."""
    print(name, flush=True)
    material, folder = MATERIALS[name], Path(__file__).parent / name
    folder.mkdir(exist_ok=True)
    ph3 = Phono3py(relaxed(material.atoms, potential), [material.repeats] * 3, primitive_matrix="P")
    ph3.nac_params = material.nac_params
    ph3.save(folder / "phono3py.yaml")

    def forces(displacement: np.ndarray) -> np.ndarray:
        atoms = to_ase(ph3.supercell)
        atoms.positions += displacement
        return np.array(potential.get_forces(atoms), dtype=float)

    def snapshots(count: int) -> np.ndarray:
        return random.normal(0, RMS_DISPLACEMENT, (count, len(ph3.supercell), 3))

    random, p2s_map = np.random.default_rng(0), ph3.primitive.p2s_map

    blocks = quartic(ph3, forces, snapshots(FC4_SNAPSHOTS), material.fc4_cutoff)
    indices = np.array(list(blocks))
    indices[:, 0] = [ph3.primitive.p2p_map[atom] for atom in indices[:, 0]]
    fc4 = supercell_of(ph3).unfold(indices, np.array(list(blocks.values())).round(9))
    shengbte.write(folder / "FORCE_CONSTANTS_4TH.xz", fc4, digits=8)

    cubic(ph3, forces, snapshots(material.fc3_snapshots), material.fc3_cutoff)
    # Values on a binary grid of 6e-8 eV/Å³ compress to a third of the size.
    fc3 = np.rint(ph3.fc3 * 2**24) / 2**24 + 0.0
    write_fc3_to_hdf5(
        fc3, ph3.fc3_nonzero_indices, folder / "fc3.hdf5", p2s_map, compression="gzip"
    )

    fc2 = harmonic(ph3, potential)
    write_fc2_to_hdf5(fc2, folder / "fc2.hdf5", ph3.phonon_primitive.p2s_map, compression="gzip")


if __name__ == "__main__":
    calculator = SevenNetCalculator("7net-0", device="cpu")
    for material_name in sys.argv[1:] or MATERIALS:
        generate(material_name, calculator)

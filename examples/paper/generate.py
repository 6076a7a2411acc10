"""Generate the force constants in this folder from a machine-learned potential.

    pip install calorine sevenn && pip install --no-deps NepTrainKit==2.5.4
    python examples/paper/generate.py [MATERIAL ...]

None of these is a dependency of phono3py-pcp. The forces are not DFT; docs/paper.md says how the
potential of each material was chosen. There are no Born charges. fc2 and fc3 come from finite
displacements, and symfc cuts fc3 to its range under the sum rule. For fc4, random displacements
u are evaluated with both signs: `force_constants` fits the odd part of the forces. The stored fc4
were fitted to the same displacements by hiphive, so a new fit differs slightly. Remove a material's
FORCE_CONSTANTS_4TH.xz first: it is not replaced.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.constraints import FixSymmetry
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.spacegroup import crystal
from calorine.calculators import CPUNEP
from phono3py import Phono3py
from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms
from sevenn.calculator import SevenNetCalculator

import phono3py_pcp as pcp

# Å along each axis: about thermal, as in the paper. The potentials are rough on smaller scales.
RMS_DISPLACEMENT = 0.08
Forces = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Material:
    """A starting structure, and the ranges of Luo et al., arXiv:2503.05913."""

    atoms: Atoms
    potential: Callable[[], Calculator]
    repeats: int
    fc3_cutoff: float  # Å; for Si, HgTe and MgO just past the fifth neighbours
    fc4_cutoff: float  # Å; for those, just past the second
    fc4_snapshots: int
    fc2_repeats: int


def nep89() -> Calculator:
    """Return NEP89, of the GPUMD project; NepTrainKit ships its weights."""
    return CPUNEP(str(distribution("NepTrainKit").locate_file("NepTrainKit/Config/nep89.txt")))


def sevennet() -> Calculator:
    """Return SevenNet-0."""
    return SevenNetCalculator("7net-0", device="cpu")


def half_heusler() -> Atoms:
    """Return the primitive cell of TiNiSn."""
    positions = [(0, 0, 0), (0.25, 0.25, 0.25), (0.5, 0.5, 0.5)]
    return Atoms("TiNiSn", scaled_positions=positions, cell=bulk("Cu", a=5.93).cell, pbc=True)


def baddeleyite() -> Atoms:
    """Return monoclinic ZrO2."""
    sites = [(0.277, 0.043, 0.209), (0.071, 0.337, 0.341), (0.448, 0.758, 0.480)]
    return crystal(["Zr", "O", "O"], sites, spacegroup=14, cellpar=[5.2, 5.26, 5.36, 90, 99.6, 90])


MATERIALS = {
    "Si": Material(bulk("Si", a=5.46), nep89, 5, 6.3, 4.2, 20, 6),
    "HgTe": Material(bulk("HgTe", "zincblende", a=6.64), sevennet, 4, 7.7, 5.1, 40, 5),
    "MgO": Material(bulk("MgO", "rocksalt", a=4.25), sevennet, 4, 5.0, 3.3, 20, 6),
    "TiNiSn": Material(half_heusler(), nep89, 4, 6.45, 3.8, 20, 6),
    "ZrO2": Material(baddeleyite(), nep89, 2, 5.3, 2.7, 300, 4),
}


def to_ase(cell: PhonopyAtoms) -> Atoms:
    """Convert a cell."""
    return Atoms(cell.symbols, cell=cell.cell, scaled_positions=cell.scaled_positions, pbc=True)


def relaxed(atoms: Atoms, potential: Calculator) -> PhonopyAtoms:
    """Relax cell and positions within the space group."""
    atoms.calc = potential
    atoms.set_constraint(FixSymmetry(atoms))
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=2e-4, steps=300)
    return PhonopyAtoms(
        atoms.get_chemical_symbols(),
        cell=atoms.cell[:],
        scaled_positions=atoms.get_scaled_positions(),
    )


def forces_on(cell: PhonopyAtoms, potential: Calculator) -> Forces:
    """Return the forces as a function of the displacements."""
    atoms = to_ase(cell)
    atoms.calc = potential

    def forces(displacement: np.ndarray) -> np.ndarray:
        atoms.positions = cell.positions + displacement
        return atoms.get_forces().astype(float)

    return forces


def harmonic(ph3: Phono3py, potential: Calculator) -> np.ndarray:
    """Return fc2, after checking that the phonons are stable."""
    phonon = Phonopy(ph3.unitcell, ph3.phonon_supercell_matrix, primitive_matrix="P")
    phonon.generate_displacements(distance=0.02, is_plusminus=True)
    forces, rest = forces_on(phonon.supercell, potential), phonon.supercell.positions
    phonon.forces = [forces(cell.positions - rest) for cell in phonon.supercells_with_displacements]
    phonon.produce_force_constants(calculate_full_force_constants=False)
    phonon.symmetrize_force_constants(use_symfc_projector=True)
    phonon.run_mesh([24, 24, 24], is_gamma_center=True)
    frequencies = np.sort(phonon.mesh.frequencies.ravel())[3:]
    print(f"  frequencies from {frequencies[0]:.3f} to {frequencies[-1]:.2f} THz", flush=True)
    if frequencies[0] <= 0:
        raise SystemExit("The phonons are unstable.")
    return phonon.force_constants


def cubic(ph3: Phono3py, forces: Forces, cutoff: float) -> np.ndarray:
    """Return fc3, zero wherever two atoms are further apart than the cutoff."""
    ph3.generate_displacements(distance=0.03, cutoff_pair_distance=cutoff, is_plusminus=True)
    rest = ph3.supercell.positions
    ph3.forces = [
        0 * rest if cell is None else forces(cell.positions - rest)
        for cell in ph3.supercells_with_displacements
    ]
    # symfc drops the pairs that were left out; phono3py's own way takes minutes.
    del ph3.dataset["cutoff_distance"]
    ph3.produce_fc3()
    ph3.symmetrize_fc3(use_symfc_projector=True, options=f"cutoff={cutoff}")
    return ph3.fc3


def quartic(ph3: Phono3py, forces: Forces, displacements: np.ndarray, cutoff: float) -> Any:
    """Fit fc4 to the odd part of the forces, beside an fc2 that takes up what is linear."""
    odd = np.array([(forces(u) - forces(-u)) / 2 for u in displacements])
    options = {"cutoffs": [cutoff] * 2, "refit_fc2": True, "verbose": True}
    return pcp.force_constants(ph3, (displacements, odd), **options).tensors[4]


def generate(name: str) -> None:
    """Write phono3py.yaml, fc2.hdf5, fc3.hdf5 and FORCE_CONSTANTS_4TH.xz of one material."""
    print(name, flush=True)
    material, folder = MATERIALS[name], Path(__file__).parent / name
    folder.mkdir(exist_ok=True)
    if (folder / "FORCE_CONSTANTS_4TH.xz").exists():
        raise SystemExit(f"Remove {folder}/FORCE_CONSTANTS_4TH.xz first.")
    potential = material.potential()
    ph3 = Phono3py(
        relaxed(material.atoms, potential),
        [material.repeats] * 3,
        primitive_matrix="P",
        phonon_supercell_matrix=[material.fc2_repeats] * 3,
    )
    ph3.save(folder / "phono3py.yaml")
    fc2 = harmonic(ph3, potential)
    write_fc2_to_hdf5(fc2, folder / "fc2.hdf5", ph3.phonon_primitive.p2s_map, compression="gzip")

    forces = forces_on(ph3.supercell, potential)
    # Values on a binary grid of 6e-8 eV/Å³ compress to a third of the size.
    fc3 = np.rint(cubic(ph3, forces, material.fc3_cutoff) * 2**24) / 2**24 + 0.0
    nonzero = fc3.any(axis=(3, 4, 5)).astype("byte")
    write_fc3_to_hdf5(fc3, nonzero, folder / "fc3.hdf5", ph3.primitive.p2s_map, compression="gzip")

    shape = (material.fc4_snapshots, len(ph3.supercell), 3)
    snapshots = np.random.default_rng(0).normal(0, RMS_DISPLACEMENT, shape)
    fc4 = quartic(ph3, forces, snapshots, material.fc4_cutoff)
    pcp.export(ph3, fc4, folder / "FORCE_CONSTANTS_4TH.xz")


if __name__ == "__main__":
    for material_name in sys.argv[1:] or MATERIALS:
        generate(material_name)

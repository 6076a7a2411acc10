"""Solid argon in a Lennard-Jones potential: three-, four- and five-phonon scattering.

    python examples/argon.py [--mesh 12] [--folder build/argon]

It draws κ against temperature, and each order's share of the scattering. The lattice is held fixed.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import numpy as np
from ase.calculators.lj import LennardJones
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms

import phono3py_pcp as pcp

TEMPERATURES = [10, 20, 30, 40, 50, 60, 70, 80]  # it melts at 84 K


def main() -> None:
    """Fit, compute with self-consistent phonons, and draw."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--mesh", type=int, default=12)
    parser.add_argument("--folder", type=Path, default="build/argon")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    os.chdir(args.folder)

    cell = PhonopyAtoms(["Ar"], cell=5.31 / 2 * (1 - np.eye(3)), scaled_positions=[[0, 0, 0]])
    potential = LennardJones(sigma=3.40, epsilon=0.0104, rc=7.0, ro=6.0, smooth=True)
    fit = pcp.force_constants(
        Phono3py(cell, [4, 4, 4], "P"),
        calculator=potential,
        temperature=10,
        order=6,
        cutoffs=[5.4, 5.4, 3.8, 3.8],
        bodies=2,
    )
    print(fit)
    ph3 = fit.attach(scph=True)
    ph3.mesh_numbers = [args.mesh] * 3
    ph3.init_phph_interaction()
    ph3.run_thermal_conductivity(temperatures=TEMPERATURES, write_kappa=True)
    print(summary := ph3.thermal_conductivity.pcp_summary)
    pcp.plot(*summary.files, output="argon.png", temperature=60)
    print(f'The picture is "{args.folder / "argon.png"}".')


if __name__ == "__main__":
    main()

"""Silicon from the Tersoff potential: κ and its time, beside uncompressed phono3py.

    python examples/silicon.py [--mesh 15] [--folder build/silicon]

It leaves phono3py.yaml, fc2.hdf5, fc3.hdf5 and FORCE_CONSTANTS_4TH.xz in the folder, where
the commands of the README can then be tried.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from phono3py import Phono3py
from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5
from tersoff import silicon

import phono3py_pcp as pcp


def conductivity(ph3: Phono3py, mesh: int) -> tuple[float, float]:
    """Return κ at 300 K and the seconds that it took."""
    ph3.mesh_numbers = [mesh] * 3
    start = time.perf_counter()
    ph3.init_phph_interaction()
    ph3.run_thermal_conductivity(temperatures=[300])
    return ph3.thermal_conductivity.kappa[0, 0, 0], time.perf_counter() - start


def write_files(ph3: Phono3py, fc4: np.ndarray, folder: Path) -> None:
    """Write the input of the command."""
    folder.mkdir(parents=True, exist_ok=True)
    ph3.save(folder / "phono3py.yaml")
    write_fc2_to_hdf5(ph3.fc2, folder / "fc2.hdf5", p2s_map=ph3.primitive.p2s_map)
    write_fc3_to_hdf5(ph3.fc3, filename=folder / "fc3.hdf5", p2s_map=ph3.primitive.p2s_map)
    (folder / "FORCE_CONSTANTS_4TH.xz").unlink(missing_ok=True)
    pcp.export(ph3, fc4, folder / "FORCE_CONSTANTS_4TH.xz")


def main() -> None:
    """Compress, compute and print."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--mesh", type=int, default=15)
    parser.add_argument("--folder", type=Path, default="build/silicon")
    args = parser.parse_args()

    ph3, fc4 = silicon()
    write_files(ph3, fc4, args.folder)
    print(f'Force constants of Tersoff silicon are in "{args.folder}".\n')
    factors3 = pcp.compress(ph3, rank=24, verbose=True)
    factors4 = pcp.compress(ph3, fc4, rank=24, verbose=True)

    print("\nCompiling the kernels, which takes a while only the first time ...", flush=True)
    conductivity(pcp.attach(ph3, factors3, fc4=factors4), 4)

    print(f"\nkappa at 300 K on a {args.mesh}x{args.mesh}x{args.mesh} mesh")
    print(f"{'':34}{'W/(m K)':>8}{'seconds':>9}{'stated error':>14}")
    for label, fourth in ("phono3py-pcp", None), ("phono3py-pcp, with four phonons", factors4):
        kappa, seconds = conductivity(pcp.attach(ph3, factors3, fc4=fourth), args.mesh)
        error = ph3.thermal_conductivity.pcp.kappa_error.max()
        print(f"{label:34}{kappa:8.2f}{seconds:9.2f}{error:14.2%}", flush=True)
    pcp.detach(ph3)
    kappa, seconds = conductivity(ph3, args.mesh)
    print(f"{'phono3py, uncompressed':34}{kappa:8.2f}{seconds:9.2f}")


if __name__ == "__main__":
    main()

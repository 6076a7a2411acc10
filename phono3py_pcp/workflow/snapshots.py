"""Snapshots from wherever a user has them, or from a calculator, for one supercell."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from phono3py import Phono3py
from phonopy import Phonopy

from phono3py_pcp.bridge.convert import forces as harmonic
from phono3py_pcp.bridge.convert.cells import CellSource, read_cell
from phono3py_pcp.bridge.convert.harmonic import check_fc2, crystal_of
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import snapshots as snapshot_files
from phono3py_pcp.formats.alamode import xml as alamode
from phono3py_pcp.formats.files import reading
from phono3py_pcp.limits import MOST_SNAPSHOTS
from phono3py_pcp.regression.screening import on_sites, sites_of
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.fit_record import check_seed, is_count, is_positive
from phono3py_pcp.tensors.snapshots import Snapshots

Harmonic: TypeAlias = Phono3py | Phonopy | str | os.PathLike[str]


def loaded(phonon: Harmonic) -> Phono3py | Phonopy:
    """Return an object as it is, or that of a yaml."""
    return harmonic.load(phonon) if isinstance(phonon, str | os.PathLike) else phonon


def read_snapshots(supercell: Crystal, sources: Any, cell: CellSource) -> Snapshots:
    """Return the snapshots of files, of ASE's `Atoms`, or of a pair (displacements, forces)."""
    if isinstance(sources, str | os.PathLike) or hasattr(sources, "get_positions"):
        sources = [sources]
    sources = list(sources)
    if len(sources) == 2 and all(isinstance(own, np.ndarray) for own in sources):
        if not sources[0].shape == sources[1].shape == (len(sources[0]), len(supercell), 3):
            raise PCPError(f"Displacements and forces must be (snapshots, {len(supercell)}, 3).")
        return Snapshots(*sources, _numbered(len(sources[0]), "the arrays"))  # type: ignore[call-arg]
    if not sources:
        raise PCPError("There are no snapshots.")
    if all(hasattr(own, "get_positions") for own in sources):
        return joined(supercell, snapshot_files.frames_of(sources, "the list"))
    parts = []
    for path in map(Path, sources):
        if snapshot_files.is_dfset(path):
            order = _alamode_order(supercell, path, cell)
            u, forces = snapshot_files.read_dfset(path, len(supercell))
            parts.append(Snapshots(u[:, order], forces[:, order], _numbered(len(u), str(path))))
        else:
            parts.append(joined(supercell, snapshot_files.read_frames(path)))
    return Snapshots.joined(parts)


def joined(supercell: Crystal, frames: Sequence[snapshot_files.Frame]) -> Snapshots:
    """Return frames as snapshots."""
    return Snapshots.joined([on_sites(supercell, frame) for frame in frames])


def _numbered(count: int, source: str) -> tuple[str, ...]:
    return tuple(f"snapshot {number} of {source}" for number in range(1, count + 1))


def _alamode_order(supercell: Crystal, dfset: Path, source: CellSource) -> Ints:
    """A DFSET holds no positions. They come from a given cell, or from ALAMODE's XML beside it."""

    def order_in(cell: Crystal | None, name: object) -> Ints:
        assert cell is not None
        points = cell.positions @ cell.lattice
        return sites_of(supercell, cell.lattice, points, cell.numbers, str(name))[0]

    if source is not None:
        return order_in(read_cell(source), source)
    for path in sorted(dfset.parent.glob("*.xml*"), key=lambda path: path.stat().st_size):
        with suppress(PCPError), reading(path):
            if not path.name.startswith("vasprun"):
                return order_in(alamode.read_supercell(path), path)
    return np.arange(len(supercell))


def as_atoms(cell: Any, displacements: Floats | float = 0.0) -> Any:
    """Return one of phonopy's cells as ASE's `Atoms`."""
    from ase import Atoms  # slow to import

    numbers, points = crystal_of(cell).numbers, cell.positions + displacements
    return Atoms(numbers, points, cell=cell.cell, magmoms=cell.magnetic_moments, pbc=True)


def check_thermal(temperature: float, count: int, seed: int) -> None:
    """Refuse what gives no thermal snapshots."""
    check_seed(seed)
    if temperature != 0 and not is_positive(temperature):
        raise PCPError(f"The temperature must be zero or positive, not {temperature!r}.")
    if not is_count(count, 1, MOST_SNAPSHOTS):
        raise PCPError(f"Snapshots must number from 1 to {MOST_SNAPSHOTS}, not {count!r}.")


def thermal_snapshots(
    phonon: Harmonic, count: int = 40, *, temperature: float = 300.0, seed: int = 0
) -> list[Any]:
    """Return supercells with thermal displacements, for a DFT code to compute the forces of.

    Args:
        phonon: A Phono3py or Phonopy object with fc2, or its yaml.
        count: The number of supercells.
        temperature: In K. The distribution is phonopy's, with zero-point motion.
        seed: Another seed gives further, independent supercells.

    Returns:
        ASE's `Atoms`, in Å, with the atoms in the order of the supercell.

    Examples:
        >>> ase.io.write("snapshots.extxyz", pcp.thermal_snapshots(ph3, 40, temperature=500))
    """
    check_thermal(temperature, count, seed)
    ph3 = harmonic.harmonic_crystal(loaded(phonon), uses_own_forces=False)
    check_fc2(ph3)
    found = harmonic.thermal_displacements(
        harmonic.on_own_supercell(ph3), temperature, 0, count, seed
    )
    return [as_atoms(ph3.supercell, own) for own in found]

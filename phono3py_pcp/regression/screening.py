"""Bringing snapshots onto the sites of the supercell, and naming what is wrong with them."""

from __future__ import annotations

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.snapshots import Frame
from phono3py_pcp.formats.units import BOHR, RYDBERG
from phono3py_pcp.tensors.arrays import Bools, Floats, Ints
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.snapshots import Snapshots

_SAME_LATTICE = 2e-3  # Å. A strain of even 0.1 % would shift the force constants by per cents.
_FARTHEST = 0.45  # of the shortest bond
_AT_REST = 1e-5  # Å
# The forces over those of fc2; anharmonicity at 1000 K stays well inside.
_LEAST_SLOPE, _MOST_SLOPE = 0.6, 1.7
_LEAST_CORRELATION = 0.6
_STIFFNESS = 0.6, 150.0  # eV/Å², the range of an atom in its cage, from alkali metals to diamond
_UNITS = {
    "Ry/bohr": BOHR / RYDBERG,
    "hartree/bohr": BOHR / RYDBERG / 2,
    "Ry/Å": 1 / RYDBERG,
    "eV/bohr": BOHR,
    "kcal/mol/Å": 23.0605,
    "kJ/mol/Å": 96.485,
    "meV/Å": 1e3,
    "eV/Å, where the format has Ry/bohr": RYDBERG / BOHR,
}
_OUTLYING = 5.0  # times the median error


def sites_of(
    supercell: Crystal, lattice: Floats, points: Floats, numbers: Ints, name: str
) -> tuple[Ints, Floats]:
    """Return which of a structure's atoms sits at each site, and its displacement."""
    if len(points) != len(supercell):
        raise PCPError(f"{name} has {len(points)} atoms, but the supercell has {len(supercell)}.")
    if sorted(numbers) != sorted(supercell.numbers):
        raise PCPError(f"{name} has other elements than the supercell.")
    if not np.isfinite([*lattice, *points]).all():
        raise PCPError(f"{name} holds NaN or infinite positions.")
    steps = np.rint(lattice @ np.linalg.inv(supercell.lattice))
    if (
        round(abs(np.linalg.det(steps))) != 1
        or np.abs(steps @ supercell.lattice - lattice).max() > _SAME_LATTICE
    ):
        ratio = abs(np.linalg.det(lattice) / np.linalg.det(supercell.lattice)) ** (1 / 3)
        is_bohr = abs(abs(np.log(ratio + 1e-9)) + np.log(BOHR)) < 0.01
        raise PCPError(
            f"{name} has another cell: {np.round(lattice, 3).tolist()}, not "
            f"{supercell.lattice.round(3).tolist()} Å."
            + (" One of the two is in bohr." if is_bohr else "")
        )
    sites, cells, gaps = supercell.locate(points)
    bond = min(supercell.neighbours(0, np.linalg.norm(supercell.lattice, axis=1).min())[2][1], 4.0)
    strays = (gaps > _FARTHEST * bond) | (supercell.numbers[sites] != numbers)
    strays |= np.bincount(sites)[sites] > 1
    if strays.any():
        atom = (gaps + 1e3 * strays).argmax()
        other = (
            ", which is of another element"
            if supercell.numbers[sites[atom]] != numbers[atom]
            else ""
        )
        remedy = (
            "Its origin or axes differ from the supercell's."
            if strays.mean() > 0.3
            else "Leave it out."
        )
        raise PCPError(
            f"In {name}, atom {atom + 1} has left its site: it is {gaps[atom]:.2f} Å from the "
            f"nearest{other}. {remedy}"
        )
    order = np.argsort(sites)
    return order, (points - supercell.cartesian(sites, cells))[order]


def on_sites(supercell: Crystal, frame: Frame) -> Snapshots:
    """Return a frame in the order of the supercell, whatever its own order and wrapping."""
    order, displacements = sites_of(
        supercell, frame.lattice, frame.points, frame.numbers, frame.name
    )
    return Snapshots(displacements[None], frame.forces[None, order], (frame.name,))


def without_rest(snapshots: Snapshots) -> Snapshots:
    """Subtract the forces of an undisplaced cell, and drop it and any repeated snapshot."""
    for name, u, forces in zip(
        snapshots.names, snapshots.displacements, snapshots.forces, strict=True
    ):
        if not np.isfinite([u, forces]).all():
            raise PCPError(f"{name} holds NaN or infinite values.")
        if not forces.any() and np.abs(u).max() > _AT_REST:
            raise PCPError(f"{name} has no forces: all are zero.")
    at_rest = np.abs(snapshots.displacements).max(axis=(1, 2)) <= _AT_REST
    rest = snapshots.forces[at_rest].mean(axis=0) if at_rest.any() else 0.0
    # A repeat would be held out and seen at once.
    first = np.unique(snapshots.displacements.round(6) + 0.0, axis=0, return_index=True)[1]
    forces = snapshots.forces - rest
    kept = ~at_rest & np.isin(np.arange(len(snapshots)), first)
    return Snapshots(
        snapshots.displacements, forces - forces.mean(axis=1, keepdims=True), snapshots.names
    ).only(kept)


def check_forces(snapshots: Snapshots, harmonic: Floats | None) -> None:
    """Refuse forces in other units, or of other atoms. `harmonic` are those that fc2 gives."""
    forces, name = snapshots.forces, snapshots.names[0].rpartition(" of ")[2]
    guide = -snapshots.displacements if harmonic is None else harmonic
    slope = np.median((forces * guide).sum(axis=(1, 2)) / (guide**2).sum(axis=(1, 2)))
    correlation = _correlation(forces, guide)
    least, most = _STIFFNESS if harmonic is None else (_LEAST_SLOPE, _MOST_SLOPE)
    if correlation < -0.2:
        raise PCPError(f"The forces of {name} point away from the sites: they may be gradients.")
    # With the atoms in another order, fc2 predicts worse than one spring for each atom would.
    plain = max(_correlation(forces, -snapshots.displacements), _LEAST_CORRELATION)
    if harmonic is not None and correlation < plain:
        raise PCPError(
            f"The forces of {name} are not those of this fc2 (correlation {correlation:.2f}): "
            "the atoms are in another order, or it is another crystal. For a DFSET, put ALAMODE's "
            "XML beside it, or give its supercell with --snapshot-cell."
        )
    if not least < slope < most:
        unit = min(
            _UNITS, key=lambda key: abs(np.log(abs(slope) / np.sqrt(least * most) / _UNITS[key]))
        )
        found = (
            f"{slope:.3g} eV/Å for each Å"
            if harmonic is None
            else f"{slope:.3g} times those of fc2"
        )
        hint = "" if harmonic is None else f" They may be in {unit}."
        raise PCPError(f"The forces of {name} are in wrong units: they are {found}.{hint}")


def _correlation(first: Floats, second: Floats) -> float:
    sizes = np.linalg.norm(first, axis=(1, 2)) * np.linalg.norm(second, axis=(1, 2))
    return float(np.median((first * second).sum(axis=(1, 2)) / sizes))


def outliers(snapshots: Snapshots, errors: Floats) -> Bools:
    """Tell which snapshots are predicted far worse than the others, for their size."""
    sizes, misses = (np.linalg.norm(a, axis=(1, 2)) for a in (snapshots.displacements, errors))
    # What the fit leaves out grows about as the cube of the displacements; noise does not.
    usual = np.median(misses) * np.maximum(sizes / np.median(sizes), 1) ** 3
    return misses > np.maximum(
        _OUTLYING * usual, 1e-3 * np.linalg.norm(snapshots.forces, axis=(1, 2))
    )

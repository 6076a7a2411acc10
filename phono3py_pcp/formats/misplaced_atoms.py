"""Which atom of a cell is not where ShengBTE text, which holds no positions, has it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.tensors.arrays import Floats
from phono3py_pcp.tensors.force_constants import ForceConstants

_FAR_OFF = 0.5  # Å


def describe_misplaced_atom(tensor: ForceConstants, fits: Callable[[ForceConstants], bool]) -> str:
    """Name the atom that lies farthest from its bonds, and a position with which the text `fits`.

    The usual slips are another cell, and the mirror image of the site.
    """
    cell, offsets = tensor.crystal, _offsets_from_bonds(tensor)
    distances = np.linalg.norm(offsets @ cell.lattice, axis=1).round(3)
    suspects = np.argsort(distances, kind="stable")[::-1][:3]  # of equals, blame the later atom
    for atom in suspects:
        own = cell.positions[atom]
        for site in own, 2 * cell.positions[int(atom == 0 and len(cell) > 1)] - own:
            positions = cell.positions.copy()
            positions[atom] = site + np.rint(own - offsets[atom] - site)
            with suppress(PCPError):
                if fits(replace(tensor, crystal=replace(cell, positions=positions))):
                    return f" Atom {atom + 1} is at {_row(own)}; {_row(positions[atom])} would fit."
    if distances[atom := suspects[0]] < _FAR_OFF:
        return ""
    return (
        f" Atom {atom + 1} is at {_row(cell.positions[atom])}, but the text has its bonds around "
        f"{_row(cell.positions[atom] - offsets[atom])}."
    )


def _offsets_from_bonds(tensor: ForceConstants) -> Floats:
    """Return each atom's position less the mean of the other atoms that it is bound to."""
    first, last = tensor.atoms[:, 0], tensor.atoms[:, -1]
    weights = (tensor.values.reshape(len(first), -1) ** 2).sum(axis=1) * (first != last)
    positions = tensor.crystal.positions
    bonds = (positions[first] - positions[last] - tensor.cells[:, -1]) * weights[:, None]
    sums = np.column_stack([np.bincount(first, axis, len(positions)) for axis in bonds.T])
    return sums / np.bincount(first, weights, len(positions)).clip(min=1e-300)[:, None]


def _row(position: Floats) -> str:
    return "(" + " ".join(f"{x + 0:g}" for x in position.round(4)) + ")"

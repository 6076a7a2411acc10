"""Reading force constants or factors from a file of any supported kind, told by its content."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import h5py

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import alamode, blocks, cells, factors, shengbte, supercell_array, text
from phono3py_pcp.formats.checks import REFUSED, check_tensor, violations_of
from phono3py_pcp.formats.files import open_hdf5, reading
from phono3py_pcp.formats.misplaced_atoms import describe_misplaced_atom
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.supercell import Supercell
from phono3py_pcp.tensors.symmetry import Operations


def read_any(
    path: Path,
    supercell: Supercell,
    operations: Operations,
    *,
    order: int | None = None,
    cell: Crystal | None = None,
    average: bool = True,
) -> ForceConstants | factors.Factors:
    """Return what the file holds; force constants come checked, in the crystal's cell.

    `cell` is the one that ShengBTE text refers to, where it is not the crystal's own.
    """
    crystal, matrix = supercell.crystal, None
    remedy = "Pass the yaml that was written with it."
    in_own_cell = None
    found: ForceConstants | factors.Factors
    with reading(path):
        if h5py.is_hdf5(path) and factors.holds_factors(path):
            found = factors.load(path)
        elif h5py.is_hdf5(path) and _has(path, blocks.holds_blocks):
            found = cells.express_in(blocks.read(path), crystal)
        elif h5py.is_hdf5(path):
            found, matrix = supercell_array.read(path, supercell, average=average), supercell.matrix
        elif (start := text.head(path).lstrip()).startswith("<"):
            # ALAMODE picks mirror images as seen from the first atom, like phono3py.
            found = cells.express_in(alamode.read(path, order), crystal).averaged_over_first()
        elif start[1:4] == "HDF":
            raise PCPError("it is a compressed or damaged HDF5 file. Unpack it first.")
        elif cell is None:
            remedy = "If the text was made for another cell, give that with --pcp-fc-cell."
            found = shengbte.read(path, crystal, remedy)
        else:
            remedy = "The cell that was given disagrees with the text."
            in_own_cell = shengbte.read(path, cell, remedy)
            found = cells.express_in(in_own_cell, crystal)
        if order is not None and found.order != order:
            raise PCPError(
                f"it holds force constants of order {found.order}, not of order {order}."
            )

    def fits(repaired: ForceConstants) -> bool:
        violations = violations_of(cells.express_in(repaired, crystal), operations)
        return max(violations.values()) < REFUSED

    def advise() -> str:
        return remedy + (describe_misplaced_atom(in_own_cell, fits) if in_own_cell else "")

    if isinstance(found, ForceConstants):
        check_tensor(found, str(path), operations, matrix, advise)
    return found


def _has(path: Path, test: Callable[[h5py.File], bool]) -> bool:
    with open_hdf5(path) as file:
        return test(file)


def is_shengbte(path: Path) -> bool:
    """Tell whether `read_any` would take the file for ShengBTE text."""
    with reading(path):
        return not h5py.is_hdf5(path) and not text.head(path).lstrip().startswith("<")

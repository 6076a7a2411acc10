"""TDEP's force constants, in Å and eV. A line holds a few numbers, and then perhaps a remark.

After the number of atoms and a cutoff, each atom has a count of blocks. A block names its atoms and
their cells, one a line (of fc2, the second alone), and then its values, three a line.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import structures, text
from phono3py_pcp.formats.files import reading
from phono3py_pcp.formats.foreign import Foreign, Polar, find_file
from phono3py_pcp.formats.units import BOHR
from phono3py_pcp.tensors.arrays import Floats
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants

_NAMES = {2: "forceconstant", 3: "forceconstant_thirdorder", 4: "forceconstant_fourthorder"}
_REMARK = re.compile(r"(?im)(?:(?:^|[^\S\n])(?!nan\b|inf)[a-z]|[#!\x1a]).*$")
_LONG_RANGE = 3  # the kind of polar correction in which fc2 lacks the dipoles


def is_force_constants(start: str) -> bool:
    """Tell whether a text starts like one of these files."""
    return "how many atoms per unit cell" in start[:1000].lower()


def cell_beside(path: Path) -> Crystal | None:
    """Return the cell of the `infile.ucposcar` in a file's folder, if there is one."""
    if (file := find_file(path.parent, ["infile.ucposcar"])) is None:
        return None
    with reading(file):
        try:
            return structures.parse_poscar("".join(text.chunks(file)))
        except PCPError:
            raise
        except Exception as error:  # ASE fails in many ways
            raise PCPError(f"it is no POSCAR with element names ({error}).") from error


def read(path: Path) -> Foreign:
    """Read the calculation in the folder of a file."""
    if (cell := cell_beside(path)) is None:
        raise PCPError(f"There is no infile.ucposcar in {path.parent}.")
    tensors, sources, polar = {}, {"cell": "infile.ucposcar"}, None
    for order, name in _NAMES.items():
        if file := find_file(path.parent, [f"infile.{name}", f"outfile.{name}"]):
            with reading(file):
                tensors[order], rest = read_tensor(file, cell)
                if tensors[order].order != order:
                    raise PCPError(f"it holds force constants of order {tensors[order].order}.")
                sources[f"fc{order}"] = file.name
                if order == 2 and (polar := _polar(rest, len(cell))):
                    sources["Born charges"] = file.name
    unused = find_file(path.parent, ["infile.lotosplitting"])
    ignored = (f"{unused.name}, since only the charges in fc2's file count",) if unused else ()
    return Foreign("TDEP", cell, tensors, sources, ignored, polar=polar)


def read_tensor(path: Path, cell: Crystal) -> tuple[ForceConstants, Floats]:
    """Return the tensor of a file, and the numbers that follow it."""
    content = _REMARK.sub("", "".join(text.chunks(path)))
    widths = [len(line.split()) for line in content[:20_000].split("\n") if line.strip()]
    numbers = text.numbers(content)
    if 3 not in widths or (named := widths.index(3) - 3) not in (1, 3, 4):
        raise PCPError("it does not start like TDEP's force constants of order 2, 3 or 4.")
    text.check_last_value(content[-400:], 1, 3)
    if numbers[0] != len(cell):
        raise PCPError(f"it is for {numbers[0]:g} atoms, but the cell has {len(cell)}.")
    order, at, parts = max(named, 2), 2, []
    width = 4 * named + 3**order
    for atom in range(len(cell)):
        count = numbers[at] if at < len(numbers) else np.inf
        if not (0 <= count <= (len(numbers) - at - 1) / width and count % 1 == 0):
            raise PCPError(f"it is cut off or damaged in the blocks of atom {atom + 1}.")
        rows = numbers[at + 1 : (at := at + 1 + int(count) * width)].reshape(-1, width)
        atoms, cells = rows[:, :named] - 1, rows[:, named : 4 * named].reshape(-1, named, 3)
        if order == 2:
            atoms, cells = np.insert(atoms, 0, atom, axis=1), np.insert(cells, 0, 0, axis=1)
        is_whole = np.isin(atoms, range(len(cell))).all() and np.allclose(
            cells, cells.round(), 0, 1e-4
        )
        if not (is_whole and (atoms[:, 0] == atom).all()):
            raise PCPError(
                f"a block of atom {atom + 1} names an atom or a cell that does not exist."
            )
        parts.append((atoms.astype(int), cells.round().astype(int), rows[:, 4 * named :]))
    if order > 2 and at < len(numbers):
        raise PCPError("more numbers follow its last block.")
    first, second, values = map(np.concatenate, zip(*parts, strict=True))
    return ForceConstants.from_blocks(
        cell, first, second, values.reshape(-1, *(3,) * order)
    ), numbers[at:]


def _polar(numbers: Floats, num_atoms: int) -> Polar | None:
    """Read the kind, ε, Λ, the irreducible charges with their basis, and the charges."""
    if not len(numbers) or numbers[0] == 0:
        return None
    if numbers[0] != _LONG_RANGE:
        raise PCPError(f"its polar correction is of kind {numbers[0]:g}; only kind 3 can be read.")
    if len(numbers) < 12 or len(numbers) != 12 + (numbers[11] + 1) * (9 * num_atoms + 1) - 1:
        raise PCPError("its polar part is cut off or damaged.")
    born = numbers[-9 * num_atoms :].reshape(-1, 3, 3)
    return Polar(born, numbers[1:10].reshape(3, 3), ewald=float(numbers[10] / BOHR))

"""ShengBTE's two files of fc2. Neither names images: each is periodic in the supercell `scell`."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
from phonopy.interface.qe import PH_Q2R

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import text
from phono3py_pcp.formats.cells import as_phonopy_cell
from phono3py_pcp.formats.foreign import Polar
from phono3py_pcp.formats.units import BOHR, RYDBERG
from phono3py_pcp.tensors.arrays import Floats, Ints, box_points
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants


def read_force_constants(path: Path, cell: Crystal, scell: Ints) -> ForceConstants:
    """Read `FORCE_CONSTANTS_2ND`, which holds the dipoles. The first axis of cells is fastest."""
    count = int(scell.prod()) * len(cell)
    header = text.numbers(text.uncommented(text.head(path)).strip().partition("\n")[0])
    if len(header) not in (1, 2) or header[-1] != count or header[0] not in (count, len(cell)):
        raise PCPError(
            f"it starts with {header.tolist()[:4]}, but scell = {scell.tolist()} of CONTROL makes "
            f"{count} atoms."
        )
    numbers, firsts = text.all_numbers(path)[len(header) :], int(header[0])
    if len(numbers) != firsts * count * 11:
        raise PCPError(f"it is cut off or damaged: it does not hold {firsts} by {count} blocks.")
    rows = numbers.reshape(-1, 11)
    if not np.isin(rows[:, :2], np.arange(1, count + 1)).all():
        raise PCPError("a block names an atom that the supercell does not have.")
    atoms, places = np.divmod(rows[:, :2].astype(int) - 1, scell.prod())
    is_home = places[:, 0] == 0
    if (
        len(np.unique(rows[is_home, :2], axis=0)) != is_home.sum()
        or is_home.sum() != len(cell) * count
    ):
        raise PCPError("some pairs of atoms are missing or doubled.")
    values = rows[is_home, 2:].reshape(-1, 3, 3)
    return ForceConstants.from_blocks(
        cell, atoms[is_home], box_points(scell)[places[is_home]], values
    )


def read_espresso(path: Path, cell: Crystal) -> tuple[ForceConstants, Ints, Polar | None]:
    """Read `espresso.ifc2`, with its supercell. Where it has Born charges, it lacks the dipoles."""
    lines = [line.strip() for line in "".join(text.chunks(path)).split("\n") if line.strip()]
    reader = PH_Q2R(io.StringIO("\n".join([*lines, ""])))
    try:
        _, count, _, alat = text.numbers(lines[0])[:4]
        if count != len(cell):
            raise PCPError(f"it is for {count:g} atoms, but CONTROL has {len(cell)}.")
        at, flag = next((k, line.split()) for k, line in enumerate(lines) if line[0] in "TF")
        size = text.numbers(lines[at + 1 + (flag[0][0] == "T") * (3 + 4 * len(cell))])
        if not 9 * len(cell) ** 2 * (size.prod() + 1) < len(lines):
            raise PCPError("the file is cut off.")
        reader.run(as_phonopy_cell(cell))
    except PCPError:
        raise
    except (AssertionError, LookupError, StopIteration, ValueError) as error:
        raise PCPError(f"it is cut off, or not a file of q2r.x ({error}).") from error
    assert reader.fc is not None and reader.dimension is not None and reader.supercell is not None
    scell, values = reader.dimension, reader.fc * (RYDBERG / BOHR**2)
    atoms, cells, _ = cell.locate(reader.supercell.positions)
    homes = [
        np.flatnonzero((atoms == a) & ~(cells % scell).any(axis=1))[0] for a in range(len(cell))
    ]
    values[np.arange(len(cell)), homes] -= values.sum(axis=1)  # the sum rule, as ShengBTE has it
    polar = None
    if reader.borns is not None and reader.epsilon is not None and reader.borns.any():
        ewald = 2 * np.pi / (alat * BOHR) * np.sqrt(text.numbers(" ".join(flag[1:2]) or "1")[0])
        polar = Polar(reader.borns, reader.epsilon, ewald=float(ewald))
    return _of_array(cell, atoms, cells, values), scell, polar


def _of_array(cell: Crystal, atoms: Ints, cells: Ints, values: Floats) -> ForceConstants:
    first, second = np.indices(values.shape[:2]).reshape(2, -1)
    pairs = np.stack([0 * cells[second], cells[second]], axis=1)
    return ForceConstants.from_blocks(
        cell, np.column_stack([first, atoms[second]]), pairs, values.reshape(-1, 3, 3)
    )

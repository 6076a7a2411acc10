"""Files of snapshots: whatever ASE reads with forces, and ALAMODE's DFSET."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import text
from phono3py_pcp.formats.files import reading
from phono3py_pcp.formats.foreign import plain_name
from phono3py_pcp.formats.units import BOHR, RYDBERG
from phono3py_pcp.tensors.arrays import Floats, Ints

_BINARY = (b"- of Ulm", b"AFFormat", b"SQLite format")
_FORCE_COLUMNS = ("forces", "force", "REF_forces", "dft_forces")


class Frame(NamedTuple):
    """One supercell as a file states it, in Å and eV."""

    name: str
    lattice: Floats
    points: Floats  # (atoms, 3), Cartesian
    numbers: Ints
    forces: Floats


def is_dfset(path: Path) -> bool:
    """Tell whether a file starts with rows of six numbers."""
    with reading(path):
        first = text.uncommented(text.head(path)[:10_000]).strip().partition("\n")[0].split()
    return len(first) == 6 and all(map(text.is_number, first))


def read_dfset(path: Path, num_atoms: int) -> tuple[Floats, Floats]:
    """Return displacements and forces (snapshots, atoms, 3), in the file's order of atoms."""
    with reading(path):
        content = text.uncommented("".join(text.chunks(path)))
        for number, line in enumerate(content.split("\n"), 1):
            if len(line.split()) not in (0, 6):
                raise PCPError(f"line {number} does not hold a displacement and a force.")
        rows = text.numbers(content).reshape(-1, 6)
        text.check_last_value(content[-400:], 1, 3)
        if len(rows) % num_atoms:
            raise PCPError(
                f"its {len(rows)} rows are no whole number of snapshots of {num_atoms} atoms. It "
                "is cut off, or for another supercell."
            )
    blocks = rows.reshape(-1, num_atoms, 6)
    return blocks[..., :3] * BOHR, blocks[..., 3:] * (RYDBERG / BOHR)


def read_frames(path: Path) -> list[Frame]:
    """Return every structure of a file that ASE knows."""
    from ase.io import read  # slow to import

    with reading(path), tempfile.TemporaryDirectory() as folder:
        clean = path
        with path.open("rb") as file:
            is_text = not file.read(16).startswith(_BINARY)
        if is_text:  # ASE goes by the name, and takes one encoding
            clean = Path(folder, plain_name(path))
            content = "".join(text.chunks(path)).replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
            is_xyz = re.match(r"\s*\d+\s*\n.*Lattice\s*=", content, re.IGNORECASE)
            if is_xyz:  # ASE would stop at an empty line without a word
                text.check_last_value(content[-400:], 1, 3)
                content = "\n".join(filter(str.strip, content.split("\n"))) + "\n"
                clean = clean.with_suffix(".extxyz")
            clean.write_text(content, encoding="utf-8")
        try:
            structures: Any = read(clean, ":", do_not_split_by_at_sign=True)
        except Exception as error:  # the readers fail in many ways
            cause = f"{type(error).__name__}: {error}".replace(str(clean), path.name)
            raise PCPError(f"it is cut off, or of no kind that ASE reads ({cause}).") from error
        if not structures:
            raise PCPError("it holds no snapshot. The calculation may not have finished.")
    return frames_of(structures, str(path))


def frames_of(structures: Sequence[Any], source: str) -> list[Frame]:
    """Return the frames of ASE's `Atoms`."""
    frames = []
    for number, atoms in enumerate(structures, 1):
        name = source if len(structures) == 1 else f"snapshot {number} of {source}"
        forces = next((atoms.arrays[key] for key in _FORCE_COLUMNS if key in atoms.arrays), None)
        try:
            forces = atoms.get_forces(apply_constraint=False) if forces is None else forces
        except (NotImplementedError, RuntimeError) as error:
            raise PCPError(f"{name} has no forces.") from error
        frames.append(
            Frame(name, atoms.cell.array, atoms.positions, atoms.numbers, np.asarray(forces, float))
        )
    return frames

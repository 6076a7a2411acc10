"""XCrySDen structure files with an arrow on each atom, which VESTA and OVITO open."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from phono3py_pcp.formats.files import write_text
from phono3py_pcp.tensors.arrays import Floats, Ints

_VACUUM = 4.0  # Å, so that a viewer draws no bonds to periodic images


def write(path: Path, numbers: Ints, positions: Floats, arrows: Floats) -> None:
    """Write a cluster of atoms in a box; the arrows take the place of forces."""
    positions = positions - positions.min(axis=0) + _VACUUM
    box = np.diag(positions.max(axis=0) + _VACUUM)
    lines = ["CRYSTAL", "PRIMVEC", *map(_row, box), "PRIMCOORD", f"{len(numbers)} 1"]
    rows = zip(numbers, np.hstack([positions, arrows]), strict=True)
    lines += [f"{number:3d} {_row(values)}" for number, values in rows]
    write_text(path, "\n".join(lines) + "\n")


def _row(values: Floats) -> str:
    return " ".join(f"{value:12.7f}" for value in values)

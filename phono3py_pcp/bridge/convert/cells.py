"""The cell that another code's force constants refer to, from any file that states it."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path

import numpy as np
from phono3py.interface.phono3py_yaml import Phono3pyYaml
from phonopy.interface.calculator import get_calculator_physical_units
from phonopy.interface.phonopy_yaml import PhonopyYaml
from phonopy.structure.atoms import PhonopyAtoms

from phono3py_pcp.bridge.convert.harmonic import crystal_of
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import structures, text
from phono3py_pcp.formats.alamode import xml as alamode
from phono3py_pcp.formats.files import reading
from phono3py_pcp.formats.shengbte import control
from phono3py_pcp.tensors.crystal import Crystal

CellSource = str | os.PathLike[str] | PhonopyAtoms | None


def read_cell(source: CellSource) -> Crystal | None:
    """Return the cell of a CONTROL, POSCAR, pw.x input, phonopy yaml or ALAMODE XML."""
    if source is None or isinstance(source, PhonopyAtoms):
        return None if source is None else crystal_of(source)
    with reading(source):
        if text.head(Path(source)).lstrip().startswith("<"):
            return alamode.read_supercell(Path(source))
        content = "".join(text.chunks(Path(source)))
        try:
            cell = _parse(content)
        except PCPError:
            raise
        except Exception as error:  # the readers fail in many ways
            raise PCPError(
                "it is no ShengBTE CONTROL, POSCAR with element names, pw.x input or phonopy yaml "
                f"that can be read ({type(error).__name__}: {error})."
            ) from error
        if not (
            np.isfinite([*cell.lattice, *cell.positions]).all() and np.linalg.det(cell.lattice)
        ):
            raise PCPError("its lattice is flat, or it holds NaN.")
        return cell


def _parse(content: str) -> Crystal:
    def has(pattern: str) -> bool:
        return bool(re.search(pattern, content, re.IGNORECASE | re.MULTILINE))

    if has(r"^\s*[&$]crystal\b"):
        return control.parse(content)
    if has(r"^\s*&system\b"):
        return structures.parse_espresso(content)
    if not has(r"^(unit|primitive)_cell:"):
        return structures.parse_poscar(content)
    parsed = Phono3pyYaml() if has("^phono3py:") else PhonopyYaml()
    parsed.read(io.StringIO(content))
    cell = parsed.unitcell if parsed.primitive is None else parsed.primitive
    assert cell is not None
    cell.cell = cell.cell * get_calculator_physical_units(parsed.calculator).distance_to_A
    return crystal_of(cell)

"""Force constants and cells from wherever a user has them, for one Phono3py object."""

from __future__ import annotations

import io
import os
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from phono3py import Phono3py
from phono3py.interface.phono3py_yaml import Phono3pyYaml
from phono3py.phonon4.api_phono4py import Phono4py
from phonopy.interface.calculator import get_calculator_physical_units, read_crystal_structure
from phonopy.interface.phonopy_yaml import PhonopyYaml
from phonopy.interface.vasp import read_vasp_from_strings
from phonopy.structure.atoms import PhonopyAtoms

from phono3py_pcp.bridge.harmonic import (
    averages_over_first_atom,
    crystal_of,
    operations_of,
    own_fc3,
    supercell_of,
)
from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.formats import control, detect, supercell_array, text
from phono3py_pcp.formats.checks import check_tensor
from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.formats.files import reading
from phono3py_pcp.limits import MOST_ATOMS
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants

# None is the object's own fc3.
Source: TypeAlias = str | os.PathLike[str] | np.ndarray | Phono4py | ForceConstants | Factors | None
CellSource = str | os.PathLike[str] | PhonopyAtoms | None


def read_source(
    ph3: Phono3py, source: Source, *, order: int | None = None, cell: CellSource = None
) -> ForceConstants | Factors:
    """Return checked force constants, or factors, in the primitive cell of `ph3`."""
    if len(ph3.primitive) > MOST_ATOMS:
        raise PCPError(
            f"The primitive cell has {len(ph3.primitive)} atoms; the limit is {MOST_ATOMS}."
        )
    name, average = "The argument", averages_over_first_atom(ph3)
    if isinstance(source, Phono4py):
        _check_same_supercell(source, ph3)
        source = source.fc4
    found: ForceConstants | Factors
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        found = detect.read_any(
            Path(source),
            supercell_of(ph3),
            operations_of(ph3),
            order=order,
            cell=read_cell(cell),
            average=average,
        )
    elif source is None or isinstance(source, np.ndarray):
        supercell = supercell_of(ph3)
        found = (
            own_fc3(ph3)
            if source is None
            else supercell_array.from_array(source, supercell, average=average)
        )
        check_tensor(
            found,
            "phono3py's array" if source is None else "The array",
            operations_of(ph3),
            supercell.matrix,
        )
    elif isinstance(source, ForceConstants | Factors):
        found = source
    else:
        raise PCPError(f"Expected a file name, an array or factors, not {type(source).__name__}.")

    if order is not None and found.order != order:
        raise PCPError(
            f"{name} holds force constants of order {found.order}, not of order {order}."
        )
    own = found.model.crystal if isinstance(found, Factors) else found.crystal
    if difference := own.difference_from(crystal_of(ph3.primitive)):
        raise PCPError(f"{name} holds fc{found.order} of another crystal: it has {difference}.")
    return found


def with_own_fc3(ph3: Phono3py, factors: Factors) -> Factors:
    """Give loaded factors the object's fc3, if that is the tensor they were fitted to."""
    if factors.source is not None or factors.order != 3 or ph3.fc3 is None:
        return factors
    if factors.were_fitted_to(tensor := own_fc3(ph3)):
        return replace(factors, source=tensor)
    message = "The factors were not fitted to the fc3 at hand, so it cannot check them."
    warnings.warn(message, PCPWarning, stacklevel=2)
    return factors


def with_source(ph3: Phono3py, factors: Factors, path: Path) -> Factors:
    """Give factors the tensor in a file, if that exists and is the one they were fitted to."""
    try:
        found = read_source(ph3, path, order=factors.order)
    except PCPError:
        return factors
    is_source = isinstance(found, ForceConstants) and factors.were_fitted_to(found)
    return replace(factors, source=found) if is_source else factors  # type: ignore[arg-type]


def read_cell(source: CellSource) -> Crystal | None:
    """Return the cell of a CONTROL, POSCAR, pw.x input or phonopy yaml, told by its content."""
    if source is None or isinstance(source, PhonopyAtoms):
        return None if source is None else crystal_of(source)
    with reading(source):
        content = "".join(text.chunks(Path(source)))
        if re.search(r"^\s*[&$]crystal\b", content, re.IGNORECASE | re.MULTILINE):
            return control.parse(content)
        try:
            cell, calculator = _parse_structure(content, Path(source))
        except PCPError:
            raise
        except (Exception, SystemExit) as error:  # phonopy's readers fail in many ways
            raise PCPError(
                "it is no ShengBTE CONTROL, POSCAR, pw.x input or phonopy yaml that can be read "
                f"({type(error).__name__}: {error})."
            ) from error
        cell.cell = cell.cell * get_calculator_physical_units(calculator).distance_to_A
        if not (np.isfinite([*cell.cell, *cell.scaled_positions]).all() and cell.volume != 0):
            raise PCPError("its lattice is flat, or it holds NaN.")
        return crystal_of(cell)


def _parse_structure(content: str, path: Path) -> tuple[Any, str | None]:
    if re.search(r"^(unit|primitive)_cell:", content, re.MULTILINE):
        parsed = Phono3pyYaml() if re.search("^phono3py:", content, re.MULTILINE) else PhonopyYaml()
        parsed.read(io.StringIO(content))
        return parsed.unitcell if parsed.primitive is None else parsed.primitive, parsed.calculator
    if re.search(r"^\s*&system\b", content, re.IGNORECASE | re.MULTILINE):
        return read_crystal_structure(path, interface_mode="qe")[0], "qe"
    lines = content.split("\n")
    content = "\n".join([lines[0], *(line.strip() for line in lines[1:] if line.strip())])
    if float(content.split("\n")[1]) <= 0:
        raise PCPError("a POSCAR with a volume in place of the scale is not supported.")
    return read_vasp_from_strings(content), None


def _check_same_supercell(source: Phono4py, ph3: Phono3py) -> None:
    if source.fc4 is None:
        raise PCPError("The Phono4py object has no fc4: call its produce_fc4 first.")
    difference = crystal_of(source.supercell).difference_from(crystal_of(ph3.supercell))
    if difference or not np.array_equal(source.primitive.p2s_map, ph3.primitive.p2s_map):
        raise PCPError(
            "The Phono4py object has another supercell or primitive cell than this one. Compress "
            "its fc4 with a Phonopy object of its own supercell, and attach the factors."
        )

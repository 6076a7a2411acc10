"""The folder of a ShengBTE or FourPhonon calculation."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import text
from phono3py_pcp.formats.cells import space_group
from phono3py_pcp.formats.checks import REFUSED, violations_of
from phono3py_pcp.formats.files import reading
from phono3py_pcp.formats.foreign import Foreign, find_file
from phono3py_pcp.formats.shengbte import anharmonic, control, harmonic
from phono3py_pcp.formats.shengbte.misplaced_atoms import describe_misplaced_atom, repairs_of
from phono3py_pcp.tensors.force_constants import ForceConstants

_NAMES = {3: "3RD", 4: "4TH", 5: "5TH"}
_HARMONIC = ["FORCE_CONSTANTS_2ND", "espresso.ifc2"]


def read(path: Path, *, repair: bool) -> Foreign:
    """Read a CONTROL file and those beside it. With `repair`, move an atom that is misplaced."""
    with reading(path):
        found, is_espresso = control.parse_settings("".join(text.chunks(path)))
    tensors, sources, cell = dict[int, ForceConstants](), {"cell": path.name}, found.crystal
    for order, name in _NAMES.items():
        if file := find_file(path.parent, [f"FORCE_CONSTANTS_{name}"]):
            with reading(file):
                tensor = anharmonic.read(file, cell, f"It does not go with {path.name}.")
                if tensor.order != order:
                    raise PCPError(f"it holds force constants of order {tensor.order}.")
                if not tensors and not _fits(tensor) and len(cell) > 1:
                    tensor = _repaired(tensor, path.name, repair, sources)
            cell, tensors[order], sources[f"fc{order}"] = tensor.crystal, tensor, file.name
    if found.polar is not None:
        sources["Born charges"] = path.name
    if file := find_file(path.parent, _HARMONIC[:: -1 if is_espresso else 1]):
        assert found.supercell_matrix is not None
        scell, polar = found.supercell_matrix.diagonal(), found.polar
        with reading(file):
            if file.name.upper().startswith("FORCE"):
                fc2 = harmonic.read_force_constants(file, cell, scell)
            else:
                fc2, scell, polar = harmonic.read_espresso(file, cell)
                if polar is None and found.polar is not None:  # fc2 then holds the dipoles
                    polar = replace(found.polar, method="gonze")
                elif polar is not None:
                    sources["Born charges"] = file.name
        if cell is not found.crystal and not _fits(fc2, np.diag(scell)):
            fc2 = replace(fc2, crystal=found.crystal)  # it may agree with CONTROL as it was
        found = replace(found, supercell_matrix=np.diag(scell), polar=polar)
        tensors[2], sources["fc2"] = fc2, file.name
    return replace(
        found,
        crystal=tensors[2].crystal if 2 in tensors else cell,
        tensors=tensors,
        sources=sources,
    )


def _fits(tensor: ForceConstants, supercell_matrix: np.ndarray | None = None) -> bool:
    return (
        max(violations_of(tensor, space_group(tensor.crystal), supercell_matrix).values()) < REFUSED
    )


def _repaired(
    tensor: ForceConstants, name: str, repair: bool, sources: dict[str, str]
) -> ForceConstants:
    repairs = repairs_of(tensor, _fits)
    description = describe_misplaced_atom(tensor, repairs)
    if len(repairs) == 1 and repair:
        sources["cell"] += f", repaired:{description}"
        return replace(tensor, crystal=repairs[0][1])
    if not description:
        return tensor  # the check of every tensor names what it breaks
    offer = " --repair-cell moves it there." if len(repairs) == 1 else " Correct that file."
    raise PCPError(f"it disagrees with the cell of {name}.{description}{offer}")

"""The cell in ShengBTE's `CONTROL` file, a set of Fortran namelists."""

from __future__ import annotations

import contextlib
import io
import re
import warnings

import f90nml
import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.elements import atomic_numbers
from phono3py_pcp.tensors.crystal import Crystal

_NANOMETRE = 10.0  # Å
_SUBSCRIPTED = re.compile(r"\b(lattvec|positions|types|elements)\s*\(([^)]*)\)", re.IGNORECASE)


def parse(content: str) -> Crystal:
    """Return the cell, with its atoms in the file's order and wrapping."""
    try:
        # f90nml prints the state of its scanner on some syntax errors.
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="error"):
            group = f90nml.reads(_SUBSCRIPTED.sub(_flattened, content))["crystal"]
        lattice = np.array(group["lattvec"], dtype=float).reshape(3, 3)
        lattice *= _NANOMETRE * float(group.get("lfactor", 1.0))
        types = np.array(group["types"], dtype=int).ravel()
        positions = np.array(group["positions"], dtype=float).reshape(len(types), 3)
        elements = np.ravel(group["elements"])
        if types.min() < 1 or not np.isfinite([*lattice, *positions]).all():
            raise ValueError("a value is missing")
        symbols = elements[types - 1]
    except (AssertionError, LookupError, StopIteration, TypeError, ValueError, Warning) as error:
        raise PCPError(
            "its &crystal namelist must give lattvec, elements, types and positions in full "
            f"({type(error).__name__}: {error})."
        ) from error
    return Crystal(lattice, positions, atomic_numbers(symbols), np.ones(len(types)))


def _flattened(match: re.Match[str]) -> str:
    """Address an array as flat. Compilers fill on from `lattvec(1,1) = a b c`; f90nml does not."""
    subscripts = [part.partition(":") for part in match[2].split(",")]
    row, column = [*(int(first.strip() or 1) for first, _, _ in subscripts), 1][:2]
    start = row + 3 * (column - 1)
    if [colon for _, colon, _ in subscripts] == ["", ":"]:  # row by row, which f90nml follows
        return match[0]
    return f"{match[1]}({start}:)"

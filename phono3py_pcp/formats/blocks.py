"""Our own file of force constants: sparse blocks of any order, with the images that they name."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.files import check_format, open_hdf5, write_hdf5
from phono3py_pcp.limits import require_memory
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants

FORMAT, VERSION = "phono3py-pcp force constants", 1
_OF_CRYSTAL = ("lattice", "positions", "numbers", "masses")
_OF_TENSOR = ("atoms", "cells", "values")


def holds_blocks(file: h5py.File) -> bool:
    """Tell whether an open file is of this kind."""
    return str(file.attrs.get("format")) == FORMAT


def write(path: Path, tensor: ForceConstants) -> None:
    """Write a tensor with its primitive cell."""
    with write_hdf5(path) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION)
        file.update({name: getattr(tensor.crystal, name) for name in _OF_CRYSTAL})
        for name in _OF_TENSOR:
            file.create_dataset(name, data=getattr(tensor, name), compression=1, fletcher32=True)


def read(path: Path) -> ForceConstants:
    """Read a tensor in the cell that it was written with."""
    with open_hdf5(path) as file:
        check_format(file, FORMAT, VERSION)
        require_memory(24.0 * file["values"].size, "Reading it", "")
        crystal = Crystal(*(file[name][()] for name in _OF_CRYSTAL))
        atoms, cells, values = (file[name][()] for name in _OF_TENSOR)
        count, order = atoms.shape
        if (
            cells.shape != (count, order, 3)
            or values.shape != (count, *(3,) * order)
            or not np.isin(atoms, np.arange(len(crystal))).all()
        ):
            raise PCPError("its atoms, cells and values do not fit together.")
        return ForceConstants.from_blocks(crystal, atoms, cells, values)

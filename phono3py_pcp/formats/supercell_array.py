"""phono3py's dense force constants: arrays in memory, `fc3.hdf5` and `fc4.hdf5`."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.files import open_hdf5, write_hdf5
from phono3py_pcp.tensors.arrays import AnyArray, Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.supercell import Supercell

_SLAB_BYTES, _MOST_SLAB_BYTES = 2**27, 2**32
# Symmetrisation fills a dense array with round-off; below this share of the largest
# entry, a block is dropped.
_ROUND_OFF = 1e-13


def from_array(
    array: AnyArray,
    supercell: Supercell,
    *,
    nonzero: AnyArray | None = None,
    average: bool = True,
) -> ForceConstants:
    """Unfold a compact or full array, or an HDF5 dataset, reading it slab by slab.

    `nonzero` is phono3py's `fc3_nonzero_indices`: blocks that it marks 0 are left out.
    """
    order = _checked_order(array, supercell)
    if nonzero is not None and nonzero.shape != array.shape[:order]:
        raise PCPError(f"fc{order}_nonzero_indices has shape {nonzero.shape}, unlike fc{order}.")
    is_compact = len(array) == len(supercell.crystal)
    step = max(1, _SLAB_BYTES // (8 * int(np.prod(array.shape[2:]))))
    if chunks := getattr(array, "chunks", None):  # decompress each chunk only once
        step = max(1, step // chunks[1]) * chunks[1]
    indices, values, largest = [], [], 0.0
    for atom, own_index in enumerate(supercell.p2s_map):
        for start in range(0, len(supercell), step):
            where = (atom if is_compact else own_index, slice(start, start + step))
            slab = np.asarray(array[where], dtype=float)
            flat = slab.reshape(*slab.shape[: order - 1], -1)
            sizes = np.maximum(flat.max(axis=-1), -flat.min(axis=-1))
            if not np.isfinite(sizes).all():
                raise PCPError(f"fc{order} holds NaN or infinite values.")
            if nonzero is not None:
                sizes *= np.asarray(nonzero[where]) != 0
            largest = max(largest, sizes.max())
            found = np.nonzero(sizes > _ROUND_OFF * largest)
            first = np.full_like(found[0], atom)
            indices.append(np.column_stack([first, found[0] + start, *found[1:]]))
            values.append(slab[found])
    if largest == 0:
        raise PCPError(f"fc{order} is zero everywhere.")
    return supercell.unfold(np.concatenate(indices), np.concatenate(values), average=average)


def read(path: Path, supercell: Supercell, *, average: bool = True) -> ForceConstants:
    """Read `fc3.hdf5` or `fc4.hdf5`."""
    with open_hdf5(path) as file:
        name = next(
            (f"fc{n}" for n in (3, 4, 5) if isinstance(file.get(f"fc{n}"), h5py.Dataset)), None
        )
        if name is None:
            raise PCPError(f"it has no dataset fc3 or fc4, only {', '.join(file) or 'nothing'}.")
        if _checked_order(file[name], supercell) != int(name[2:]):
            raise PCPError(f"{name} has shape {file[name].shape}, which is of another order.")
        if "p2s_map" in file and len(file[name]) != len(supercell):
            _check_p2s_map(file["p2s_map"][()], supercell)
        nonzero = file.get(f"{name}_nonzero_indices")
        return from_array(file[name], supercell, nonzero=nonzero, average=average)


def write(path: Path, tensor: ForceConstants, supercell: Supercell) -> None:
    """Fold a tensor into the supercell and write it in phono3py's compact layout."""
    order, size = tensor.order, len(supercell)
    folded = supercell.index_of(tensor.atoms[:, :1], tensor.atoms, tensor.cells)
    slab_shape = (size,) * (order - 2) + (3,) * order
    if 8.0 * np.prod(slab_shape, dtype=float) * (size if order > 4 else 1) > _MOST_SLAB_BYTES:
        raise PCPError(f"A dense fc{order} of {size} atoms is too large. Write ShengBTE text.")
    with write_hdf5(path) as file:
        file["p2s_map"] = supercell.p2s_map
        dataset = file.create_dataset(
            f"fc{order}",
            (len(tensor.crystal), size, *slab_shape),
            dtype=float,
            chunks=(1, 1, *slab_shape),
            compression="gzip",
        )
        slab_of_block = tensor.atoms[:, 0] * size + folded[:, 1]
        for label in np.unique(slab_of_block):
            chosen = slab_of_block == label
            slab = np.zeros(slab_shape)
            np.add.at(slab, tuple(folded[chosen, 2:].T), tensor.values[chosen])
            dataset[divmod(label, size)] = slab


def _checked_order(array: AnyArray, supercell: Supercell) -> int:
    shape, order = array.shape, len(array.shape) // 2
    if order < 3 or shape[order:] != (3,) * order or len(set(shape[1:order])) != 1:
        raise PCPError(
            f"an array of shape {shape} is not in phono3py's layout. That is (N, N, N, 3, 3, 3) or "
            f"(n, N, N, 3, 3, 3) for fc3, with N = {len(supercell)} atoms in the supercell and "
            f"n = {len(supercell.crystal)} in the primitive cell, and one more N and 3 for each "
            "higher order. Turn a (3N, 3N, 3N) array into it with "
            "reshape(N, 3, N, 3, N, 3).transpose(0, 2, 4, 1, 3, 5)."
        )
    if array.dtype.kind not in "fiu":
        raise PCPError(f"fc{order} must hold real numbers, not {array.dtype}.")
    if shape[1] != len(supercell):
        raise PCPError(
            f"fc{order} is for a {shape[1]}-atom supercell, but the crystal's supercell has "
            f"{len(supercell)} atoms. They come from different calculations: pass the yaml "
            f"that was written with this fc{order}."
        )
    if shape[0] not in (len(supercell.crystal), len(supercell)):
        raise PCPError(
            f"fc{order} is for a primitive cell of {shape[0]} atoms, but the crystal's has "
            f"{len(supercell.crystal)}. Use the primitive axes that it was made with."
        )
    return order


def _check_p2s_map(stored: Ints, supercell: Supercell) -> None:
    if not np.array_equal(stored, supercell.p2s_map):
        raise PCPError(
            f"its p2s_map is {np.asarray(stored).tolist()}, but the crystal's is "
            f"{supercell.p2s_map.tolist()}. Use the primitive axes that it was made with."
        )

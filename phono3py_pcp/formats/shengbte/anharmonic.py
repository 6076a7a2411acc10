"""ShengBTE's `FORCE_CONSTANTS_3RD`, FourPhonon's `_4TH`, and their like of higher order.

After the number of blocks, each block gives its own number, the Cartesian offsets (Å) of the
cells of atoms 2..n, the n atoms, and 3^n lines of Cartesian labels with a value (eV/Å^n).
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import text
from phono3py_pcp.formats.files import write_whole
from phono3py_pcp.formats.units import BOHR
from phono3py_pcp.limits import MOST_BLOCKS, require_memory
from phono3py_pcp.tensors.arrays import Bools, Floats, Ints
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants

_ORDERS = range(3, 7)
_LONGEST_TITLE = 20  # lines
_OFFSET_STRAIN, _OFFSET_GAP = 3e-3, 5e-3  # relative, and Å


def read(path: Path, cell: Crystal, remedy: str = "") -> ForceConstants:
    """Read a file whose atoms and offsets refer to `cell`; if they cannot, advise the `remedy`."""
    chunks = map(text.uncommented, text.chunks(path))
    first = next(chunks, "")
    title_lines, count, order = _read_header(first)
    require_memory(4 * 8 * count * 3**order, f"Reading {count} blocks", "")
    body = chain([first.split("\n", title_lines + 1)[-1]], chunks)
    parts = [
        _parse_blocks(rows, done, order, cell, remedy)
        for done, rows in _block_rows(body, title_lines + 2, count, order)
    ]
    return ForceConstants.from_blocks(cell, *map(np.concatenate, zip(*parts, strict=True)))


def write(path: Path, tensor: ForceConstants, *, digits: int = 12) -> None:
    """Write a tensor for its own primitive cell; `.gz`, `.xz` and `.bz2` names are compressed."""
    order = tensor.order
    template = "\n%d\n" + "%.10f %.10f %.10f\n" * (order - 1) + " ".join(["%d"] * order) + "\n"
    for labels in np.ndindex((3,) * order):
        template += "".join(f"{label + 1} " for label in labels) + f"%.{digits - 1}e\n"
    count = len(tensor.atoms)
    offsets = (tensor.cells[:, 1:] @ tensor.crystal.lattice).reshape(count, -1)
    rows = np.column_stack(
        [np.arange(1, count + 1), offsets, tensor.atoms + 1, tensor.values.reshape(count, -1)]
    )
    with write_whole(path) as file:
        header = f"{count}\n"
        for batch in np.array_split(rows, -(-rows.size // 2**21)):
            body = "".join(template % tuple(row) for row in batch.tolist())
            file.write(text.encoded(path, header + body))
            header = ""


def _read_header(start: str) -> tuple[int, int, int]:
    """Return the number of lines before the block count, the count, and the order."""
    lines = ((number, line.split()) for number, line in enumerate(start.split("\n")))
    filled = list(islice(((n, words) for n, words in lines if words), _LONGEST_TITLE + 10))
    if not filled:
        raise PCPError("the file is empty.")
    at = next((i for i, (_, words) in enumerate(filled) if all(map(text.is_number, words))), None)
    if (
        at is None
        or at > _LONGEST_TITLE
        or not re.fullmatch(r"\+?\d{1,18}", " ".join(filled[at][1]))
    ):
        raise PCPError(
            "not force constants of a known kind: neither HDF5, nor ALAMODE XML, nor TDEP, nor "
            "ShengBTE text, which starts with the number of blocks."
        )
    count = int(filled[at][1][0])
    if not 0 < count <= MOST_BLOCKS:
        raise PCPError(f"it announces {count} blocks; from 1 to {MOST_BLOCKS} can be read.")
    if len(filled) < at + 7:
        raise PCPError("the file is cut off within its first block.")
    widths = [len(words) for _, words in filled[at + 1 : at + 10]]
    for order in _ORDERS:
        if widths[: order + 3] == [1, *[3] * (order - 1), order, order + 1, order + 1]:
            return filled[at][0], count, order
    raise PCPError(
        "its first block is not of order 3 to 6 in ShengBTE's layout: the lines "
        f"after the count hold {widths} numbers."
    )


def _block_rows(
    chunks: Iterator[str], line: int, count: int, order: int
) -> Iterator[tuple[int, Floats]]:
    """Yield the number of blocks so far and the next ones, each as a row of its numbers."""
    width = 1 + 3 * (order - 1) + order + 3**order * (order + 1)
    done, ending = 0, ""
    rest: Floats = np.zeros(0)
    for chunk in chunks:
        found = np.concatenate([rest, text.numbers(chunk, line)])
        line, ending = line + chunk.count("\n"), (ending + chunk)[-40_000:]
        whole = min(len(found) // width, count - done)
        yield done, found[: whole * width].reshape(whole, width)
        done, rest = done + whole, found[whole * width :]
        if done == count and len(rest):
            raise PCPError(f"its first line announces {count} blocks, but more follow.")
    if done < count:
        raise PCPError(
            f"its first line announces {count} blocks, but it ends "
            f"{'within block ' + str(done + 1) if len(rest) else 'after ' + str(done)}. "
            "The file is cut off, or the count is wrong."
        )
    text.check_last_value(ending, order + 1, 3**order)


def _parse_blocks(
    rows: Floats, done: int, order: int, cell: Crystal, remedy: str
) -> tuple[Ints, Ints, Floats]:
    """Return atoms, cells and values of the blocks that follow the first `done`."""

    def require(good: Bools | np.bool_, complaint: str) -> None:
        if not good.all():
            raise PCPError(f"block {done + int(np.argmin(good)) + 1} {complaint}")

    require(np.isfinite(rows).all(axis=1), "holds NaN or an infinite value.")
    _, offsets, atoms, entries = np.split(rows, np.cumsum([1, 3 * (order - 1), order]), axis=1)
    entries = entries.reshape(len(rows), 3**order, order + 1)
    labels = entries[:, :, :order]
    places = (labels - 1) @ 3.0 ** np.arange(order)[::-1]
    require(
        ((labels == 1) | (labels == 2) | (labels == 3)).all(axis=(1, 2))
        & (np.sort(places, axis=1) == np.arange(3**order)).all(axis=1),
        f"does not list each of the {3**order} Cartesian components once. A line or a number "
        "is missing or doubled.",
    )
    require(
        np.isin(atoms, np.arange(1, len(cell) + 1)).all(axis=1),
        f"names an atom that the {len(cell)}-atom cell does not have. {remedy}",
    )
    values = np.empty((len(rows), 3**order))
    np.put_along_axis(values, places.astype(int), entries[:, :, order], axis=1)

    offsets = offsets.reshape(len(rows), order - 1, 3)
    cells, fits = _nearest_cells(offsets, cell)
    in_bohr = not fits.all() and _nearest_cells(offsets * BOHR, cell)[1].all()
    require(
        fits,
        "has a cell offset that is no lattice vector. "
        + (
            "The offsets seem to be in bohr; the format asks for Å and eV."
            if in_bohr
            else f"The file is for another crystal, or for a cell with other axes. {remedy}"
        ),
    )
    cells = np.pad(cells, ((0, 0), (1, 0), (0, 0)))
    return atoms.astype(int) - 1, cells, values.reshape((len(rows),) + (3,) * order)


def _nearest_cells(offsets: Floats, cell: Crystal) -> tuple[Ints, Bools]:
    """Return the cells at the offsets, and for each block whether all of them are exact."""
    offsets = offsets.clip(-1e6, 1e6)
    cells = np.rint(offsets @ np.linalg.inv(cell.lattice))
    gaps = np.linalg.norm(offsets - cells @ cell.lattice, axis=2)
    allowed = _OFFSET_GAP + _OFFSET_STRAIN * np.linalg.norm(offsets, axis=2).clip(max=50)
    return cells.astype(int), (gaps <= allowed).all(axis=1)

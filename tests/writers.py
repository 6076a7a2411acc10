"""Other codes' files, written from lattice blocks with none of the package's code."""

from itertools import product

import numpy as np

BOHR, RYDBERG = 0.529177210544, 13.60569312299


def shengbte(lattice, blocks):
    lines = [str(len(blocks))]
    for number, (sites, values) in enumerate(blocks.items(), 1):
        lines += ["", str(number)]
        lines += [" ".join(f"{x:.10e}" for x in np.dot(site[1:], lattice)) for site in sites[1:]]
        lines.append(" ".join(str(site[0] + 1) for site in sites))
        for axes in np.ndindex(values.shape):
            lines.append(" ".join(str(axis + 1) for axis in axes) + f" {values[axes]:.12e}")
    return "\n".join(lines) + "\n"


def control(cell):
    elements = list(dict.fromkeys(cell.symbols))
    lines = ["&allocations", f" natoms={len(cell)}", "&end", "&crystal", " lfactor=0.1,"]
    lines += [f" lattvec(:,{i})={_row(vector)}," for i, vector in enumerate(cell.cell, 1)]
    lines.append(" elements=" + " ".join(f'"{element}"' for element in elements))
    lines.append(" types=" + " ".join(str(elements.index(s) + 1) for s in cell.symbols) + ",")
    lines += [f" positions(:,{i})={_row(x)}," for i, x in enumerate(cell.scaled_positions, 1)]
    return "\n".join([*lines, "&end", ""])


def poscar(cell):
    lines = ["a title", "1.0", *map(_row, cell.cell), " ".join(cell.symbols), "1 " * len(cell)]
    return "\n".join([*lines, "Direct", *map(_row, cell.scaled_positions), ""])


def alamode(cell, tensors, repeats=5):
    """Write tensors on a supercell so large that no two of a block's sites are images."""
    cells = list(product(range(repeats), repeat=3))
    mirrors = [(0, 0, 0), *(m for m in product((-1, 0, 1), repeat=3) if any(m))]

    def index(atom, shift):
        return atom * len(cells) + cells.index(tuple(np.mod(shift, repeats))) + 1

    lines = ['<?xml version="1.0" encoding="utf-8"?>', "<Data>", "<Structure>", "<LatticeVector>"]
    lines += [f"<a{i}>{_row(repeats * v / BOHR)}</a{i}>" for i, v in enumerate(cell.cell, 1)]
    lines += ["</LatticeVector>", "<Position>"]
    sites = list(product(range(len(cell)), cells))
    for atom, shift in sites:
        position = _row((cell.scaled_positions[atom] + shift) / repeats)
        lines.append(
            f'<pos index="{index(atom, shift)}" element="{cell.symbols[atom]}">{position}</pos>'
        )
    lines += ["</Position>", "</Structure>", "<Symmetry>", "<Translations>"]
    lines += [
        f'<map tran="{cells.index(s) + 1}" atom="{a + 1}">{index(a, s)}</map>' for a, s in sites
    ]
    lines += ["</Translations>", "</Symmetry>", "<ForceConstants>"]
    for blocks in tensors:
        order = len(next(iter(blocks)))
        lines.append(f"<ANHARM{order}>")
        for (first, *others), values in blocks.items():
            places = [
                (index(s[0], s[1:]), mirrors.index(tuple(np.floor_divide(s[1:], repeats))) + 1)
                for s in others
            ]
            for axes in np.ndindex(values.shape):
                pairs = [
                    (atom, axis + 1, mirror)
                    for (atom, mirror), axis in zip(places, axes[1:], strict=True)
                ]
                if pairs == sorted(pairs):
                    names = " ".join(
                        f'pair{i}="{a} {x} {m}"' for i, (a, x, m) in enumerate(pairs, 2)
                    )
                    value = values[axes] * BOHR**order / RYDBERG
                    names = f'pair1="{first[0] + 1} {axes[0] + 1}" {names}'
                    lines.append(f"<FC{order} {names}>{value:.14e}</FC{order}>")
        lines.append(f"</ANHARM{order}>")
    return "\n".join([*lines, "</ForceConstants>", "</Data>", ""])


def _row(values):
    return " ".join(f"{value:.14f}" for value in values)

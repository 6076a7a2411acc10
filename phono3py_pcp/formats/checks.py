"""The checks that force constants pass on entry."""

from __future__ import annotations

import warnings

from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.tensors.arrays import Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.symmetry import Operations, SymmetryMeter

# Shares of the tensor's norm. Noise in the forces gives a few per cent at most, and a wrong
# cell, order or axis gives tens.
_REPORTED, _REFUSED = 1e-4, 0.2
_ENTRIES = 2**20

_CAUSES = {
    "permutation symmetry": "Blocks are missing, the Cartesian axes are in another order than the "
    "atoms, or the atoms are wrapped or ordered otherwise than in the cell that it was made for",
    "the space group": (
        "It is for another crystal, or for a cell with other axes, origin or atom order"
    ),
    "the acoustic sum rule": "Blocks are missing, for example those of an atom with itself",
}


def check_tensor(
    tensor: ForceConstants, name: str, operations: Operations, supercell_matrix: Ints | None
) -> None:
    """Refuse a tensor that does not fit the crystal, and warn of one that is slightly broken.

    A tensor unfolded from a supercell is asked for the symmetry of that supercell only.
    """
    if not tensor.norm > 0:
        raise PCPError(f"{name}: fc{tensor.order} is zero everywhere.")
    if supercell_matrix is not None:
        operations = operations.keeping(supercell_matrix)
    count = max(1, min(8, _ENTRIES // (3 * len(tensor.crystal)) ** tensor.order))
    meter = SymmetryMeter(tensor, count, supercell_matrix)
    sizes = meter.permutation(), meter.operations(operations.generators()).max(), meter.sum_rule()
    violations = dict(zip(_CAUSES, sizes, strict=True))
    for symmetry, size in violations.items():
        if not size <= _REFUSED:
            remedy = (
                "For ShengBTE text, give its cell with --pcp-fc-cell."
                if supercell_matrix is None
                else "Pass the yaml that was written with it."
            )
            raise PCPError(
                f"{name}: fc{tensor.order} does not fit the crystal: it breaks {symmetry} by "
                f"{size:.0%} of its norm. {_CAUSES[symmetry]}. {remedy}"
            )
    slight = [
        f"{what} by {100 * size:.2g}%" for what, size in violations.items() if size > _REPORTED
    ]
    if slight:
        message = (
            f"{name}: fc{tensor.order} breaks {' and '.join(slight)} of its norm. It is used "
            "as it is."
        )
        warnings.warn(message, PCPWarning, stacklevel=2)

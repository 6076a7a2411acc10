"""Which of the two vertices `--pcp-rank auto` takes."""

from __future__ import annotations

from phono3py_pcp.tensors.force_constants import ForceConstants

_MOST_ATOMS_TO_COMPRESS = 6


def prefers_uncompressed(tensor: ForceConstants) -> bool:
    """Tell whether the uncompressed three-phonon vertex is the faster one.

    The rank that a fit needs grows with the cell. At 4 atoms the model's kernel is 1.6 times
    as fast; at 12 the two are level, and the fit and the check come on top (docs/benchmarks.md).
    """
    return tensor.order == 3 and len(tensor.crystal) > _MOST_ATOMS_TO_COMPRESS

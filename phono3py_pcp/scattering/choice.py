"""Which of the two vertices `--pcp-rank auto` takes."""

from __future__ import annotations

from phono3py_pcp.tensors.force_constants import ForceConstants

_MOST_ATOMS_TO_COMPRESS = 6


def prefers_uncompressed(tensor: ForceConstants) -> bool:
    """Tell whether the uncompressed three-phonon vertex is the faster one."""
    return tensor.order == 3 and len(tensor.crystal) > _MOST_ATOMS_TO_COMPRESS

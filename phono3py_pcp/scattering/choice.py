"""Which of the two vertices `--pcp-rank auto` takes."""

from __future__ import annotations

from phono3py_pcp.scattering.mesh import is_dense
from phono3py_pcp.tensors.force_constants import ForceConstants

_MOST_ATOMS_TO_COMPRESS = 6


def prefers_uncompressed(tensor: ForceConstants, num_points: int) -> bool:
    """Tell whether the uncompressed three-phonon vertex is the faster one on a mesh.

    The rank that a fit needs grows with the cell. At 12 atoms a model saves under half of
    the rates' time, and takes a minute to fit (docs/benchmarks.md). On a dense mesh, its
    table is made anew for each sample, which costs more than its kernel saves.
    """
    is_large = len(tensor.crystal) > _MOST_ATOMS_TO_COMPRESS
    return tensor.order == 3 and (is_large or is_dense(num_points))

"""The plan of a run: which vertex, and how many samples, for each order."""

from __future__ import annotations

from phono3py_pcp.phonons.mesh import is_dense
from phono3py_pcp.scattering.linewidths import WHOLE_SUM
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.transport.calculation import Calculation
from phono3py_pcp.transport.settings import RateSettings

_MOST_ATOMS_TO_COMPRESS = 6
_TRIPLETS_ON_DENSE_MESH = 2**13


def planned_samples(order: int, calculation: Calculation, settings: RateSettings) -> int | None:
    """Return the samples of each grid point, or None to sample until the noise is low enough."""
    asked, size = settings.samples_of(order), calculation.integration.mesh.size
    if asked == "all" or (order == 3 and calculation.needs_all_triplets):
        return WHOLE_SUM
    if asked is None and order == 3:
        return _TRIPLETS_ON_DENSE_MESH if is_dense(size) else WHOLE_SUM
    return WHOLE_SUM if asked and asked >= size ** (order - 2) else asked


def prefers_uncompressed(tensor: ForceConstants, num_points: int) -> bool:
    """Tell whether the uncompressed three-phonon vertex is the faster one on a mesh.

    The rank that a fit needs grows with the cell. At 12 atoms a model saves under half of
    the rates' time, and takes a minute to fit (docs/benchmarks.md). On a dense mesh, its
    table is made anew for each sample, which costs more than its kernel saves.
    """
    is_large = len(tensor.crystal) > _MOST_ATOMS_TO_COMPRESS
    return tensor.order == 3 and (is_large or is_dense(num_points))

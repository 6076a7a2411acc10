"""The force constants that a PCP model stands for."""

from __future__ import annotations

from math import factorial

import numpy as np

from phono3py_pcp.limits import require_memory
from phono3py_pcp.tensors.arrays import unique_rows
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel


def expand(model: PCPModel) -> ForceConstants:
    """Return every block of the model; their number grows as (sites of a support)^n."""
    order = model.order
    supports, support_of_term = unique_rows(model.modes.any(axis=(1, 3)))
    blocks = float((supports.sum(axis=1).astype(float) ** order).sum())
    copies = min(factorial(order), 8)  # while the blocks are merged and permuted
    require_memory(
        8 * copies * blocks * 3**order, "Expanding the factors", "Refit with a smaller cutoff."
    )
    parts = []
    for index, support in enumerate(supports):
        sites, terms = np.flatnonzero(support), support_of_term == index
        modes = model.modes[terms][:, :, sites].reshape(terms.sum(), order, -1)
        product = model.weights[terms, None]
        for mode in range(order - 1):
            product = (product[:, :, None] * modes[:, mode, None]).reshape(len(product), -1)
        dense = (product.T @ modes[:, -1]).reshape((len(sites), 3) * order)
        values = dense.transpose(*range(0, 2 * order, 2), *range(1, 2 * order, 2))
        members = sites[np.indices((len(sites),) * order).reshape(order, -1).T]
        parts.append(
            ForceConstants.from_blocks(
                model.crystal,
                model.atoms[members],
                model.cells[members],
                values.reshape((-1,) + (3,) * order),
            )
        )
    return ForceConstants.sum(parts).symmetrized()

"""Orthonormal bases of symmetric tensors, in which the displacement of one site has monomials."""

from __future__ import annotations

from functools import cache, reduce
from itertools import product

import numpy as np

from phono3py_pcp.tensors.arrays import Floats, unique_rows


@cache
def embedding(power: int) -> Floats:
    """Return E (3^power, monomials), whose columns span the symmetric tensors of that order."""
    if power == 0:
        return np.ones((1, 1))
    labels = unique_rows(np.sort(list(product(range(3), repeat=power)), axis=1))[1]
    members = np.eye(labels.max() + 1)[labels]
    return members / np.sqrt(members.sum(axis=0))


@cache
def lowering(power: int) -> Floats:
    """Return what takes one index out of a symmetric tensor: (monomials, 3, lower monomials)."""
    lower = embedding(power - 1)
    return embedding(power).T.reshape(-1, 3, len(lower)) @ lower


def monomials(vectors: Floats, most: int) -> list[Floats]:
    """Return Eᵀ (u ⊗ ... ⊗ u) of vectors (..., 3), for each power up to `most`."""
    found: list[Floats] = [np.ones((*vectors.shape[:-1], 1))]
    for power in range(1, most + 1):
        outer = (vectors[..., None] * found[-1][..., None, :]).reshape(*vectors.shape[:-1], -1)
        found.append(outer @ lowering(power).reshape(-1, outer.shape[-1]).T)
    return found


def rotated(rotations: Floats, power: int) -> Floats:
    """Return the matrices by which Cartesian rotations act on the monomials of one power."""
    whole = [reduce(np.kron, [np.ones((1, 1)), *[rotation] * power]) for rotation in rotations]
    return embedding(power).T @ np.array(whole) @ embedding(power)

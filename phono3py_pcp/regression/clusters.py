"""Clusters of sites, and their orbits under the space group.

A *cluster* is a few distinct sites, each with a power; the powers add up to the order. Its block of
force constants is symmetric in the indices of one site, so it has a coefficient for each product of
monomials. That builds the symmetry of permutations in.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import prod

import numpy as np

from phono3py_pcp.regression.monomials import embedding, lowering, rotated
from phono3py_pcp.tensors.arrays import Bools, Floats, Ints, unique_rows
from phono3py_pcp.tensors.crystal import POSITION_TOLERANCE
from phono3py_pcp.tensors.supercell import Supercell
from phono3py_pcp.tensors.symmetry import Operations, atom_images, cartesian_rotation

_SPAN = 2**10  # of cells along an axis, for sorting sites


@dataclass(frozen=True, eq=False)
class Orbit:
    """The clusters that the space group makes of one, and their free parameters."""

    powers: tuple[int, ...]
    sites: Ints  # (clusters, bodies, 4): atom and cell
    coefficients: Floats  # (clusters, monomials of each body ..., parameters), orthonormal
    diameter: float  # Å

    @property
    def order(self) -> int:
        """The number n of indices."""
        return sum(self.powers)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.coefficients.shape[-1]

    def lowered(self, body: int) -> tuple[tuple[int, ...], Floats]:
        """Take out one index of a body; it comes last but one in the coefficients."""
        powers = tuple(power - (index == body) for index, power in enumerate(self.powers))
        taken = np.tensordot(self.coefficients, lowering(self.powers[body]), (1 + body, 0))
        return powers, np.moveaxis(taken.swapaxes(-2, -3), -1, 1 + body)


def canonical(sites: Ints, powers: tuple[int, ...]) -> tuple[Ints, list[bytes]]:
    """Return for clusters the order of their sites, and a key that no translation changes."""
    orders = np.argsort(sites @ _SPAN ** np.arange(3, -1, -1), axis=1)
    ordered = np.take_along_axis(sites, orders[:, :, None], axis=1)
    ordered[:, :, 1:] -= ordered[:, :1, 1:]
    keys = np.concatenate([ordered, np.array(powers)[orders][:, :, None]], axis=2)
    return orders, [key.tobytes() for key in keys.astype(np.int16)]


class Clusters:
    """Finds orbits in a crystal, and keeps them. Sites must be each other's shortest images."""

    def __init__(self, supercell: Supercell, operations: Operations) -> None:
        self.crystal, self._supercell = supercell.crystal, supercell
        pairs = zip(operations.rotations, operations.translations, strict=True)
        self._atoms, self._shifts = map(
            np.array, zip(*(atom_images(self.crystal, *pair) for pair in pairs), strict=True)
        )
        self._rotations = operations.rotations
        cartesian = np.array([cartesian_rotation(self.crystal, r) for r in self._rotations])
        left, _, right = np.linalg.svd(cartesian)  # the lattice may be symmetric to few digits
        self._acting = cache(lambda power: rotated(left @ right, power))
        self._orbits: dict[bytes, Orbit] = {}
        atoms = np.repeat(np.arange(len(self.crystal)), len(supercell))
        cells = supercell.image_cells[supercell.image_starts.ravel()]
        gaps = self.crystal.cartesian(np.tile(supercell.atoms, len(self.crystal)), cells)
        gaps -= self.crystal.cartesian(atoms, 0 * cells)
        self._shortest = np.linalg.norm(gaps, axis=1).reshape(len(self.crystal), -1)

    @property
    def reach(self) -> float:
        """The longest distance that the supercell can tell, Å."""
        return float(self._shortest.max())

    @property
    def bond_length(self) -> float:
        """The mean distance of the atoms from their nearest neighbours, Å."""
        longest = np.linalg.norm(self.crystal.lattice, axis=1).min()
        atoms = range(len(self.crystal))
        return float(np.mean([self.crystal.neighbours(atom, longest)[2][1] for atom in atoms]))

    def images(self, sites: Ints) -> Ints:
        """Return what each operation makes of sites (bodies, 4)."""
        atoms = sites[:, 0]
        cells = sites[:, 1:] @ self._rotations.mT + self._shifts[:, atoms]
        return np.concatenate([self._atoms[:, atoms, None], cells], axis=2)

    def orbits(self, order: int, bodies: int, cutoff: float) -> Iterator[Orbit]:
        """Yield those with parameters whose sites lie within a cutoff of each other, Å."""
        seen: set[bytes] = set()
        cliques, plain = self._cliques(bodies, min(cutoff, self.reach)), (1,) * bodies
        for sites, key in zip(cliques, canonical(cliques, plain)[1], strict=True):
            if key in seen:
                continue
            images, taken = self.images(sites), set[bytes]()
            seen.update(canonical(images, plain)[1])
            for cuts in combinations(range(1, order), bodies - 1):
                powers = tuple(np.diff([0, *cuts, order]).tolist())
                keys = canonical(images, powers)[1]
                if (name := min(keys)) not in taken:
                    taken.add(name)
                    if name not in self._orbits:
                        self._orbits[name] = self._orbit(sites, images, powers)
                    if self._orbits[name].size:
                        yield self._orbits[name]

    def _orbit(self, sites: Ints, images: Ints, powers: tuple[int, ...]) -> Orbit:
        orders, keys = canonical(images, powers)
        own_order, (own_key,) = canonical(sites[None], powers)
        shape = [embedding(power).shape[1] for power in powers]
        identity, mean = np.eye(prod(shape)).reshape(*shape, -1), []
        for operation in (index for index, key in enumerate(keys) if key == own_key):
            sources = orders[operation][np.argsort(own_order[0])]
            moved = self._moved(identity, powers, np.array([operation]))[0]
            mean.append(moved.transpose(*sources, len(powers)))
        weights, axes = np.linalg.eigh(np.mean(mean, axis=0).reshape(prod(shape), -1))
        kept = np.array(sorted({key: index for index, key in enumerate(keys)}.values()))
        free = axes[:, weights > 0.5].reshape(*shape, np.count_nonzero(weights > 0.5))
        points = self.crystal.cartesian(sites[:, 0], sites[:, 1:])
        diameter = float(np.linalg.norm(points[:, None] - points, axis=2).max())
        return Orbit(powers, images[kept], self._moved(free, powers, kept), diameter)

    def _moved(self, coefficients: Floats, powers: tuple[int, ...], operations: Ints) -> Floats:
        moved = np.broadcast_to(coefficients, (len(operations), *coefficients.shape))
        for body, power in enumerate(powers):
            shape = moved.shape
            flat = moved.reshape(
                len(moved), prod(shape[1 : 1 + body]), shape[1 + body], prod(shape[2 + body :])
            )
            moved = (self._acting(power)[operations, None] @ flat).reshape(shape)
        return moved

    def _cliques(self, bodies: int, cutoff: float) -> Ints:
        """Return sets of sites (sets, bodies, 4) within a cutoff, with each orbit among them."""
        found = []
        for atom in unique_rows(self._atoms.min(axis=0)[:, None])[0][:, 0]:
            atoms, cells, _ = self.crystal.neighbours(atom, cutoff)
            is_near = self._are_near(atoms, cells, cutoff)
            sets = np.zeros((1, 1), dtype=int)
            for _ in range(bodies - 1):
                allowed = is_near[sets].all(axis=1) & (np.arange(len(atoms)) > sets[:, -1:])
                rows, added = np.nonzero(allowed)
                sets = np.column_stack([sets[rows], added])
            found.append(np.column_stack([atoms, cells])[sets])
        return np.concatenate(found)

    def _are_near(self, atoms: Ints, cells: Ints, cutoff: float) -> Bools:
        points, first = self.crystal.cartesian(atoms, cells), atoms[:, None]
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        folded = self._supercell.index_of(first, atoms, cells - cells[:, None])
        return distances <= self._shortest[first, folded].clip(max=cutoff) + POSITION_TOLERANCE

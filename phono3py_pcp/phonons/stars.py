"""The phonons of a mesh, held at one point of each star and rotated to the others on demand.

With u as in `Phonons.displacements`, an operation that takes atom b to atom b' of cell L, with
the rotation W (Cartesian R), gives u_b'(W⁻ᵀ q) = R u_b(q) exp(-2πi q·W⁻¹L). Time reversal
conjugates u.
"""

from __future__ import annotations

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from phono3py_pcp.simd import complex_vectors as cx
from phono3py_pcp.simd import vectors as simd
from phono3py_pcp.simd.vectors import CACHE_LINE, inline, kernel, padded
from phono3py_pcp.tensors.arrays import Complexes, Floats, Ints
from phono3py_pcp.tensors.phonons import Phonons
from phono3py_pcp.tensors.symmetry import Operations, atom_images, cartesian_rotation

# The stars of successive points lie far apart in memory. The processor follows a long run of
# entries on its own.
_AHEAD, _FETCHED_ENTRIES = 2, 64
_IDENTITY = Operations(np.eye(3, dtype=np.int64)[None], np.zeros((1, 3)))


class Stars(NamedTuple):
    """Each point is the image of a held one; an odd `symmetry_id` reverses time, too."""

    star: Ints  # (points,), the row of the held phonons
    symmetry_id: Ints  # (points,), twice the index of the operation, plus one for time reversal
    qpoints: Floats  # (stars, 3)
    frequencies: Floats  # (stars, bands)
    eigenvectors: Complexes  # (stars, 3 atoms, bands)
    masses: Floats
    rotations: Floats  # R, (operations, 3, 3)
    images: Ints  # b', (operations, atoms)
    positions: Floats  # of b, less W⁻¹L: (operations, atoms, 3)
    cutoff_frequency: float


def build_stars(
    held: Phonons, operations: Operations, star: Ints, symmetry_id: Ints, cutoff_frequency: float
) -> Stars:
    """Return the stars of phonons under operations."""
    crystal, rotations = held.crystal, operations.rotations
    sites = [
        atom_images(crystal, rotation, translation)
        for rotation, translation in zip(rotations, operations.translations, strict=True)
    ]
    images, cells = map(np.array, zip(*sites, strict=True))
    return Stars(
        star.astype(np.int32, copy=False),
        symmetry_id.astype(np.int16, copy=False),
        held.qpoints,
        held.frequencies,
        held.eigenvectors,
        crystal.masses,
        np.array([cartesian_rotation(crystal, rotation) for rotation in rotations]),
        images,
        crystal.positions - cells @ np.linalg.inv(rotations).mT,
        float(cutoff_frequency),
    )


def single_points(phonons: Phonons, cutoff_frequency: float) -> Stars:
    """Return stars that use no symmetry."""
    points = np.arange(len(phonons.qpoints))
    return build_stars(phonons, _IDENTITY, points, 0 * points, cutoff_frequency)


def split_vectors(stars: Stars, points: Ints, dtype: Any) -> Floats:
    """Return u / sqrt(f), zero under the cutoff, as (points, bands, 2, 3 atoms padded)."""
    bands = stars.frequencies.shape[1]
    table = cx.aligned_zeros((len(points), bands, 2, padded(bands)), dtype)
    _fill(stars, np.ascontiguousarray(points, dtype=np.int64), table)
    return table


def members(stars: Stars) -> Ints:
    """Return one point of each star."""
    found = np.zeros(len(stars.qpoints), dtype=np.int64)
    found[stars.star] = np.arange(len(stars.star), dtype=stars.star.dtype)
    return found


def vectors(stars: Stars, points: Ints) -> Complexes:
    """Return the same as (points, 3 atoms, bands).

    A vertex between these vectors has the square |V|² / (f0 f1 ...).
    """
    table = split_vectors(stars, points, np.float64)
    table = table[..., : table.shape[1]]
    return (table[:, :, 0] + 1j * table[:, :, 1]).mT


@kernel
def _fill(stars: Stars, points: Ints, out: Floats) -> None:
    for row in range(len(points)):
        load_vectors(stars, points, row, out[row])


@inline
def load_vectors(stars: Stars, points: Ints, row: int, out: Floats) -> None:
    """Write one row of `split_vectors`, and start to fetch the star of a later one."""
    point, later = points[row], stars.star[points[min(row + _AHEAD, len(points) - 1)]]
    simd.prefetch(stars.qpoints, (later, 0))
    simd.prefetch(stars.frequencies, (later, 0))
    for entry in range(0, min(len(out) ** 2 + 1, _FETCHED_ENTRIES), CACHE_LINE // 16):
        simd.prefetch(stars.eigenvectors, (later, 0, entry))

    star, symmetry_id = np.uint32(stars.star[np.uint32(point)]), stars.symmetry_id[np.uint32(point)]
    operation, sign = np.uint32(symmetry_id >> 1), 1.0 - 2 * (symmetry_id & 1)
    q, rotation, held = stars.qpoints[star], stars.rotations[operation], stars.eigenvectors[star]
    for atom in range(len(stars.masses)):
        position = stars.positions[operation, atom]
        cycles = q[0] * position[0] + q[1] * position[1] + q[2] * position[2]
        phase = cmath.rect(1.0, 2 * math.pi * cycles)
        first = 3 * stars.images[operation, atom]
        for band in range(len(held)):
            frequency = stars.frequencies[star, band]
            is_active = frequency > stars.cutoff_frequency
            scale = 1 / math.sqrt(frequency * stars.masses[atom]) if is_active else 0.0
            factor = complex(scale * phase.real, scale * phase.imag)
            x, y = held[3 * atom, band] * factor, held[3 * atom + 1, band] * factor
            z = held[3 * atom + 2, band] * factor
            for axis in range(3):
                a, b, c = rotation[axis, 0], rotation[axis, 1], rotation[axis, 2]
                place = np.uint32(first + axis)
                out[band, 0, place] = a * x.real + b * y.real + c * z.real
                out[band, 1, place] = sign * (a * x.imag + b * y.imag + c * z.imag)

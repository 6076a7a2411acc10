"""phono3py's grid, phonons, triplets and units, as the arrays that the kernels take."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import phonors
from phono3py.phonon3.imag_self_energy import ImagSelfEnergy
from phono3py.phonon3.interaction import Interaction
from phonopy.phonon.grid import BZGrid, get_reduced_bases_and_tmat_inv
from phonopy.phonon.tetrahedron_method import get_tetrahedra_relative_gr_grid_address
from phonopy.physical_units import get_physical_units

from phono3py_pcp.bridge.convert.harmonic import crystal_of
from phono3py_pcp.bridge.convert.stars import LazyPhonons
from phono3py_pcp.errors import PCPError
from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.phonons.stars import single_points
from phono3py_pcp.scattering.integration import Broadening, Integration
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.tensors.fit_record import is_positive
from phono3py_pcp.tensors.phonons import Phonons


class TripletFinder:
    """phono3py's own triplet search, without the Python loops around it.

    Tetrahedra are not symmetric, so γ depends on which triplet stands for its star.
    """

    def __init__(self, grid: BZGrid, use_symmetry: bool) -> None:
        self._grid, self._use_symmetry = grid, use_symmetry
        self._basis, to_reduced = get_reduced_bases_and_tmat_inv(grid.reciprocal_lattice)
        self.counts: dict[int, int] = {}  # of the grid points seen so far
        self._axes = np.ascontiguousarray(to_reduced @ grid.Q)

    def with_maps(self, grid_point: int) -> tuple[Ints, Ints, Ints, Ints]:
        """Return triplets, multiplicities, and phono3py's maps of triplets and of q1."""
        grid = self._grid
        if self._use_symmetry:
            index = grid.bzg2grg[grid_point]
            triplet_map, q_map, _ = phonors.ir_triplets_at_q(
                index, grid.D_diag, grid.rotations, True, True
            )
        else:
            triplet_map = q_map = np.arange(grid.D_diag.prod())
        dense_layout = 2
        triplets = phonors.bz_triplets_at_q(
            grid_point,
            grid.addresses,
            grid.gp_map,
            triplet_map,
            grid.D_diag,
            self._axes,
            self._basis,
            dense_layout,
        )
        self.counts[int(grid_point)] = len(triplets)
        counts = np.bincount(triplet_map)
        return triplets, counts[counts > 0], triplet_map, q_map

    def count(self, grid_point: int) -> int:
        """Return the number of triplets, which phono3py's log shows."""
        return self.counts.get(grid_point) or len(self(grid_point)[0])

    def __call__(self, grid_point: int) -> tuple[Ints, Ints]:
        """Return triplets and multiplicities."""
        return self.with_maps(grid_point)[:2]


def mesh_of(interaction: Interaction) -> Mesh:
    """Return the mesh of an interaction whose phonons are solved, perhaps on stars alone."""
    grid, solved, units = interaction.bz_grid, interaction.phonons, get_physical_units()
    assert solved is not None
    corners = get_tetrahedra_relative_gr_grid_address(grid, interaction.symmetrize_tetrahedra)
    crystal = crystal_of(interaction.primitive)
    if isinstance(solved, LazyPhonons):
        stars = solved.stars
    else:
        qpoints = grid.addresses @ grid.QDinv.T
        phonons = Phonons(crystal, qpoints, solved.frequencies, solved.eigenvectors)
        stars = single_points(phonons, interaction.cutoff_frequency)
    return Mesh(
        shape=grid.D_diag,
        addresses=grid.addresses,
        first_image=grid.gp_map,
        cell_axes=grid.Q,
        steps=grid.P.T,
        unit_qpoints=grid.QDinv.T,
        crystal=crystal,
        frequencies=solved.frequencies,
        stars=stars,
        degenerate_ids=solved.degenerate_ids,
        tetrahedra=corners.reshape(-1, 24, 4, 3),
        find_triplets=TripletFinder(grid, interaction.is_mesh_symmetry),
        rotations=grid.rotations if interaction.is_mesh_symmetry else grid.rotations[:0],
        kelvin_to_thz=units.KB / units.THzToEv,
    )


def integration_of(
    interaction: Interaction,
    temperatures: Floats,
    sigmas: Sequence[float | None],
    sigma_cutoff: float | None,
    split_umklapp: bool,
    orders: Iterable[int] = (3,),
) -> Integration:
    """Return the integration that phono3py would do."""
    if not ((temperatures >= 0) & np.isfinite(temperatures)).all():
        raise PCPError(f"Temperatures must be zero or positive, not {temperatures.min():g} K.")
    if not all(sigma is None or is_positive(sigma) for sigma in sigmas):
        raise PCPError(f"A Gaussian needs a positive sigma, not {list(sigmas)}.")
    cutoff = sigma_cutoff if sigma_cutoff and sigma_cutoff > 0 else None
    broadenings = tuple(
        Broadening(s, cutoff, interaction.average_degenerate_weights) for s in sigmas
    )
    mesh = mesh_of(interaction)
    third = interaction.unit_conversion_factor * ImagSelfEnergy(interaction).unit_conversion_factor
    units = {n: third if n == 3 else _rate_unit(n) / mesh.size ** (n - 2) for n in orders}
    return Integration(mesh, np.abs(temperatures), broadenings, units, split_umklapp)


def _rate_unit(order: int) -> float:
    """Convert π ħ^(n-2) / 2^(n-1) × |V|² / (ω ω1 ...) δ(ω) = 1/τ to γ = 1 / (4π τ) in THz."""
    units = get_physical_units()
    # Each phonon brings its zero-point displacement ħ / (2 m ω), at 1 amu and 1 THz, in Å².
    omega, hbar = 2 * np.pi * units.THz, units.Hbar * units.EV
    displacement = hbar / (2 * units.AMU * omega) / units.Angstrom**2
    rate = 2 * np.pi * (units.EV / hbar) ** 2 * displacement**order / omega
    return rate / (4 * np.pi) / units.THz

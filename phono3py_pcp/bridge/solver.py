"""Our rates inside phono3py's conductivity calculators."""

from __future__ import annotations

from typing import Any

import numpy as np
from phono3py.conductivity.grid_point_data import ScatteringResult, VelocityResult
from phono3py.conductivity.utils import VOIGT_INDEX_PAIRS, get_kappa_star_operations

from phono3py_pcp.bridge.grid import TripletFinder
from phono3py_pcp.scattering import three_phonon
from phono3py_pcp.scattering.rates import Rates
from phono3py_pcp.scattering.transport import Transport
from phono3py_pcp.tensors.arrays import Floats, Ints


def star_sums(settings: Any, velocities: Floats) -> Floats:
    """Return Σ v ⊗ v over the star of each grid point, (points, bands, 6) in Voigt order."""
    rotations = get_kappa_star_operations(settings.bz_grid, settings.is_kappa_star)[1]
    first, second = np.array(VOIGT_INDEX_PAIRS).T
    mean = np.einsum("rpi,rpj->ijp", rotations[:, first], rotations[:, second]) / len(rotations)
    products = (velocities[..., None] * velocities[:, :, None]).reshape(*velocities.shape[:2], 9)
    weights = settings.grid_weights if settings.is_kappa_star else np.ones(len(velocities))
    return products @ mean.reshape(9, 6) * weights[:, None, None]


class VelocitySolver:
    """phono3py's group velocities, with their products summed in one step, not in a loop."""

    produces_gv_by_gv, produces_vm_by_vm = True, False

    def __init__(self, plain: Any, settings: Any) -> None:
        self._plain, self._settings, self.gv_delta_q = plain, settings, plain.gv_delta_q

    def compute(self, grid_points: Ints) -> VelocityResult:
        """Return the velocities at the run's grid points."""
        velocities = self._plain._get_gv_at_bz_grid_points(grid_points)
        return VelocityResult(velocities, star_sums(self._settings, velocities))


def transport_of(calculator: Any) -> Transport:
    """Return what a calculator has prepared for κ before it turns to scattering."""
    settings, found = calculator.kappa_settings, calculator._build_grid_point_aggregates()
    other = np.zeros((1, 1, 1, 1))
    if found.gamma_isotope is not None:
        other = other + found.gamma_isotope[:, None]
    for part in found.gamma_boundary, found.gamma_elph:
        other = other if part is None else other + part
    unit = settings.conversion_factor / 2 / np.prod(settings.mesh_numbers)
    squares = unit * star_sums(settings, found.group_velocities)[:, :, :3]
    return Transport(found.mode_heat_capacities, squares, other)


class ScatteringSolver:
    """Hands phono3py's `RTACalculator` the rates that the fused kernels have computed.

    Where phono3py is to keep |V|² or the terms of γ, its own solver runs on our interaction.
    """

    supports_rust_batching = False

    def __init__(
        self, plain: Any, rates: Rates, grid_points: Ints, finder: TripletFinder | None
    ) -> None:
        self._plain, self._rates, self._finder = plain, rates, finder
        self._rows = {point: row for row, point in enumerate(grid_points.tolist())}
        self.is_full_pp, self.use_ave_pp = plain.is_full_pp, False
        self.gamma_N = self.gamma_U = self.gamma_detail_at_q = None

    def compute(self, grid_point: int, averaged_pp_interaction: None = None) -> ScatteringResult:
        """Return γ (sigmas, temperatures, bands). With a finder, log the number of triplets."""
        row, plain = self._rows[grid_point], self._plain
        normal, umklapp = self._rates.gamma3[: three_phonon.ERROR, :, :, row]
        result = ScatteringResult(normal + umklapp)
        if plain._requires_full_gamma_path():
            result = plain.compute(grid_point)
            normal, umklapp, self.gamma_detail_at_q = (
                plain.gamma_N,
                plain.gamma_U,
                plain.gamma_detail_at_q,
            )
        elif self._finder is not None:
            print(f"Number of triplets: {self._finder.count(grid_point)}")
        fourth = np.zeros((2, 1, 1))
        if self._rates.fourth is not None:
            fourth = self._rates.fourth.parts[..., row, :].sum(axis=1)
        result.gamma += fourth.sum(axis=0)
        if normal is not None:
            self.gamma_N, self.gamma_U = normal + fourth[0], umklapp + fourth[1]
        return result


class CollisionSolver:
    """phono3py's rows of the collision matrix, with γ4 added to the diagonal."""

    def __init__(self, plain: Any, gamma4: Floats, grid_points: Ints) -> None:
        self._plain = plain
        self._gamma4 = dict(zip(grid_points.tolist(), gamma4.swapaxes(0, 1), strict=True))

    def compute(self, grid_point: int) -> Any:
        """Return the row of one grid point."""
        result = self._plain.compute(grid_point)
        result.gamma += self._gamma4[grid_point]
        return result

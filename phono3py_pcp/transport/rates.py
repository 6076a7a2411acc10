"""Which way of computing rates serves each order."""

from __future__ import annotations

from phono3py_pcp.errors import PCPError
from phono3py_pcp.scattering.coupling import Coupling
from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.linewidths import Rates
from phono3py_pcp.scattering.sampled import quartet_rates
from phono3py_pcp.scattering.sampled.mode_tables import build_mode_tables
from phono3py_pcp.scattering.triplets import rates as triplet_rates
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.transport.calculation import Calculation
from phono3py_pcp.transport.settings import RateSettings


def rates_of(coupling: Coupling, integration: Integration, settings: RateSettings) -> Rates:
    """Return the rates of one order. Above the third, they correct a model as they go."""
    tensor, mesh, device = coupling.tensor, integration.mesh, settings.device
    if tensor.order == 3:
        kernel = triplet_rates.kernel_for(tensor, mesh, device)
        return triplet_rates.TripletRates(kernel, integration, settings.seed)
    if tensor.order > 4:
        raise PCPError(f"There are no rates of order {tensor.order}.")
    modes = build_mode_tables(integration, settings.sigma4)
    reference = coupling.uncompressed if settings.tolerance else None
    return quartet_rates.QuartetRates(
        quartet_rates.kernel_for(tensor, mesh, modes, device),
        quartet_rates.kernel_for(reference, mesh, modes, device) if reference else None,
        integration,
        settings.seed,
    )


def uncompressed_twin(
    rates: Rates, tensor: ForceConstants, calculation: Calculation, settings: RateSettings
) -> Rates:
    """Return three-phonon rates that take the same processes as those of a model."""
    assert isinstance(rates, triplet_rates.TripletRates)
    mesh = calculation.integration.mesh
    return rates.with_kernel(triplet_rates.kernel_for(tensor, mesh, settings.device))

"""How much each mode adds to κ, which is what errors of γ are weighed by."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from phono3py_pcp.tensors.arrays import Bools, Floats, Ints, quotient


def counts(kappa: Floats) -> Bools:
    """Tell which components (..., 3) of κ are more than round-off, unlike that across a sheet."""
    sizes = np.abs(kappa)
    return sizes > np.maximum(1e-8 * sizes.max(axis=-1, keepdims=True), 1e-290)


@dataclass(frozen=True, eq=False)
class Transport:
    """In the relaxation-time approximation κ ∝ Σ c v² / (γ + other γ)."""

    heat_capacities: Floats  # (temperatures, grid points, bands)
    squared_velocities: Floats  # (grid points, bands, 3), summed over the star of each point
    # Isotopes, boundaries and the like; broadcasts to (broadenings, temperatures, points, bands).
    other_gamma: Floats
    # Where the grid points are a sample, the chance of each. The velocities are divided by it.
    probabilities: Floats | None = None

    def contributions(self, gamma: Floats) -> Floats:
        """Return each mode's part of κ, (broadenings, temperatures, 3, grid points, bands)."""
        total = gamma + self.other_gamma
        heat = quotient(self.heat_capacities, total)
        return heat[:, :, None] * np.moveaxis(self.squared_velocities, 2, 0)

    def kappa(self, gamma: Floats) -> Floats:
        """Return the diagonal of κ, (broadenings, temperatures, 3), W/(m K)."""
        return self.contributions(gamma).sum(axis=(3, 4))

    def scales(self, contributions: Floats) -> Floats:
        """Return 1 / κ, (broadenings, temperatures, 3), and 0 for components that vanish."""
        kappa = np.abs(contributions.sum(axis=(3, 4)))
        return np.divide(1, kappa, out=np.zeros_like(kappa), where=counts(kappa))

    def shares(self, gamma: Floats) -> Floats:
        """Return the size of each contribution, relative to κ."""
        contributions = self.contributions(gamma)
        return np.abs(contributions) * self.scales(contributions)[..., None, None]

    def at(self, temperatures: Ints) -> Transport:
        """Return the same at some of the temperatures, given by their indices."""
        other = (
            self.other_gamma[:, temperatures] if self.other_gamma.shape[1] > 1 else self.other_gamma
        )
        return replace(self, heat_capacities=self.heat_capacities[temperatures], other_gamma=other)

    def responses(self, gamma: Floats, change: Floats) -> Floats:
        """Return the relative fall of κ that a small change of γ causes, by grid point.

        The shape is (broadenings, temperatures, 3, grid points). For standard errors this
        takes the bands of a grid point as fully correlated, which errs on the safe side.
        """
        contributions, total = self.contributions(gamma), gamma + self.other_gamma
        summed = np.einsum("stcgb,stgb->stcg", contributions, quotient(change, total))
        return summed * self.scales(contributions)[..., None]

"""All that turns |V|² into γ, shared by the compressed and the uncompressed vertex."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phono3py_pcp.scattering.mesh import Mesh
from phono3py_pcp.scattering.shell import Broadening, Shell, build_shells
from phono3py_pcp.scattering.tables import PointTable
from phono3py_pcp.tensors.arrays import Floats

# Standard deviations. At 6 a Gaussian has fallen to 2e-8; at 38 it leaves double precision.
_REACH, _WHOLE_REACH = 6.0, 38.0


@dataclass(frozen=True, eq=False)
class Integration:
    """The mesh, the temperatures and the ways to integrate δ that a run asks for."""

    mesh: Mesh
    temperatures: Floats  # K
    broadenings: tuple[Broadening, ...]
    # By order: γ in THz for each |V|² / (f0 f1 ...) × δ × occupation factor, summed over the mesh
    units: dict[int, float]
    split_umklapp: bool = False

    @cached_property
    def shells(self) -> list[list[PointTable[Shell]]]:
        """The three-phonon shells of each broadening."""
        return [build_shells(self.mesh, broadening, _REACH) for broadening in self.broadenings]

    @cached_property
    def shells_with_tails(self) -> list[list[PointTable[Shell]]]:
        """The same, with Gaussians that are not cut."""
        return [
            build_shells(self.mesh, broadening, _WHOLE_REACH) if broadening.sigma else shells
            for broadening, shells in zip(self.broadenings, self.shells, strict=True)
        ]

    @cached_property
    def occupations(self) -> Floats:
        """The Bose-Einstein number plus 1/2, (levels, temperatures)."""
        with np.errstate(divide="ignore", over="ignore"):
            ratios = self.mesh.levels[0][:, None] / (self.mesh.kelvin_to_thz * self.temperatures)
            return 1 / np.expm1(ratios) + 0.5

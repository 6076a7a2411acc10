"""All that turns |V|² into γ, shared by the compressed and the uncompressed vertex."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phono3py_pcp.phonons.mesh import Mesh
from phono3py_pcp.tensors.arrays import Floats


@dataclass(frozen=True)
class Broadening:
    """How δ is integrated: by tetrahedra where `sigma` is None, else as a Gaussian."""

    sigma: float | None = None  # THz
    sigma_cutoff: float | None = None  # in standard deviations
    average_degenerate: bool = False  # share tetrahedron weights among degenerate bands


@dataclass(frozen=True, eq=False)
class Integration:
    """The mesh, the temperatures and the ways to integrate δ that a run asks for."""

    mesh: Mesh
    temperatures: Floats  # K
    broadenings: tuple[Broadening, ...]
    # By order: γ in THz for each |V|² / (f0 f1 ...) × δ × occupation factor, summed over the mesh
    units: dict[int, float]
    split_umklapp: bool = False

    @property
    def num_kinds(self) -> int:
        """2 where normal and Umklapp processes are told apart, else 1."""
        return 1 + self.split_umklapp

    @cached_property
    def occupations(self) -> Floats:
        """The Bose-Einstein number plus 1/2, (distinct frequencies, temperatures)."""
        with np.errstate(divide="ignore", over="ignore"):
            ratios = self.mesh.distinct.values[:, None] / (
                self.mesh.kelvin_to_thz * self.temperatures
            )
            return 1 / np.expm1(ratios) + 0.5

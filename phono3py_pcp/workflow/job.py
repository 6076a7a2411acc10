"""One calculation of κ that can be repeated with another vertex or mesh."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from phono3py import Phono3py

from phono3py_pcp.bridge.convert.stars import check_mesh_memory
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.kappa import Conductivity


@dataclass(frozen=True, eq=False)
class Job:
    """An object with the arguments of `init_phph_interaction` and `run_thermal_conductivity`."""

    ph3: Phono3py
    init_options: dict[str, Any] = field(default_factory=dict)
    run_options: dict[str, Any] = field(default_factory=dict)

    def check_mesh(self, mesh: Sequence[int]) -> None:
        """Refuse a mesh that cannot fit in memory."""
        check_mesh_memory(float(mesh[0]) * mesh[1] * mesh[2], len(self.ph3.primitive))

    def set_mesh(self, mesh: Sequence[int]) -> None:
        """Change the mesh."""
        try:
            self.ph3.mesh_numbers = mesh
        except RuntimeError as error:
            raise PCPError(f"phono3py cannot use the mesh {list(mesh)}: {error}") from error

    def run(self) -> Conductivity:
        """Compute κ with whatever is attached, without phono3py's log."""
        ph3 = self.ph3
        if ph3.mesh_numbers is None:
            raise PCPError("Set mesh_numbers first.")
        if len(ph3.sigmas) > 1:
            raise PCPError("Give one sigma, or none for tetrahedra: there is one κ to follow.")
        if self.run_options.get("grid_points") is not None:
            raise PCPError("κ needs all grid points.")
        start = time.perf_counter()
        ph3.init_phph_interaction(**self.init_options)
        ph3.run_thermal_conductivity(**self.run_options | {"log_level": 0})
        seconds = time.perf_counter() - start
        result: Any = ph3.thermal_conductivity
        common = (
            result.mesh_numbers,
            result.temperatures,
            result.kappa[0],
            result.frequencies,
            result.gamma[0],
        )
        if (report := getattr(result, "pcp", None)) is None:
            return Conductivity(*common, seconds=seconds)
        error = None if report.kappa_error is None else report.kappa_error[0]
        return Conductivity(
            *common, report.gamma_4ph, error, report.rank(3), report.rank(4), seconds
        )

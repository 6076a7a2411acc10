"""One call of `Phono3py.run_thermal_conductivity` on an attached object."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np
from phono3py.conductivity import factory, lbte_init, rta_init
from phono3py.conductivity.calculators import RTACalculator
from phono3py.conductivity.velocity_solvers import GroupVelocitySolver
from phono3py.phonon3.interaction import all_bands_exist

from phono3py_pcp.bridge import solver
from phono3py_pcp.bridge.grid import TripletFinder, integration_of
from phono3py_pcp.bridge.interaction import PCPInteraction
from phono3py_pcp.bridge.output import Output
from phono3py_pcp.bridge.patching import replaced
from phono3py_pcp.bridge.report import Report
from phono3py_pcp.devices import uses_torch_kernels
from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.formats.checkpoint import Checkpoint, checkpoint_names
from phono3py_pcp.limits import require_memory
from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.mesh import is_dense
from phono3py_pcp.scattering.rates import Operand, RateSettings, Run
from phono3py_pcp.scattering.team import Team
from phono3py_pcp.scattering.transport import Transport
from phono3py_pcp.scattering.workers import Workers
from phono3py_pcp.tensors.model import PCPModel

_FOLDED = "s"  # starts the digest of a run whose phonons are held on stars


@dataclass(eq=False)
class ConductivityRun:
    """Lets phono3py build its calculator, and takes over when that reaches scattering."""

    fourth: Operand | None
    settings: RateSettings
    report: Report
    team: Team
    checkpoint_folder: Path | None
    _checkpoint: Checkpoint | None = None
    _log_level: int = 0

    def __call__(self, run: Callable[[], Any]) -> Any:
        """Make phono3py's own call, and return what it returns."""
        self._output = Output(self.report.write, self.team.is_leader)
        self.report.unchecked = ["the rates were read from files"]
        with (
            replaced(rta_init, conductivity_calculator=self._build_calculator),
            replaced(lbte_init, conductivity_calculator=self._build_calculator),
            self._output.active(),
        ):
            result = run()
        if self._checkpoint is not None and self.team.is_leader:
            self._checkpoint.remove()
        if self._log_level:
            print(" phono3py-pcp ".center(76, "-"), self.report, "-" * 76, sep="\n")
        return result

    def _build_calculator(self, interaction: PCPInteraction, *args: Any, **options: Any) -> Any:
        if options.get("use_ave_pp") or options.get("read_pp"):
            raise PCPError(
                "With --ave-pp or --read-pp, |V|² comes from files: leave out the PCP options."
            )
        self._log_level = options["log_level"]
        _check_memory(interaction, len(args[0]) * len(args[1]), self.fourth, options)
        calculator: Any = factory.conductivity_calculator(interaction, *args, **options)
        calculator.pcp = self.report
        if type(calculator._velocity_solver) is GroupVelocitySolver:
            calculator._velocity_solver = solver.VelocitySolver(
                calculator._velocity_solver, calculator.kappa_settings
            )
        is_whole = options["grid_points"] is None and all_bands_exist(interaction)
        calculator._iterate_grid_points = partial(self._iterate, calculator, is_whole)
        calculator._finalize = partial(self._finalize, calculator)
        return calculator

    def _iterate(self, calculator: Any, is_whole: bool, on_grid_point: Any) -> None:
        """Compute all rates at once, then let phono3py walk through the grid points."""
        interaction = calculator._pp
        try:
            if not getattr(calculator, "_read_gamma", False):
                self._compute(calculator, solver.transport_of(calculator) if is_whole else None)
            type(calculator)._iterate_grid_points(calculator, on_grid_point)
        finally:
            interaction.uncompressed_bands = {}

    def _finalize(self, calculator: Any) -> None:
        lacking = [str(path) for path, has_fc4 in self._output.read.items() if not has_fc4]
        if self.fourth is not None and lacking:
            raise PCPError(
                f"{lacking[0]} was computed without fc4, and rates that are read are used as they "
                "are. Compute them anew with fc4, or leave fc4 out."
            )
        type(calculator)._finalize(calculator)
        del calculator._iterate_grid_points, calculator._finalize
        if self._log_level and self.report.kappa_3ph is not None:
            _print_without_fc4(calculator, self.report.kappa_3ph)

    def _compute(self, calculator: Any, transport: Transport | None) -> None:
        interaction, report = calculator._pp, self.report
        is_rta = isinstance(calculator, RTACalculator)
        settings = self.settings
        if not is_rta or calculator._scattering_solver._requires_full_gamma_path():
            settings = replace(settings, samples3="all")
        if settings.samples3 == "all":  # phono3py's own sum, down to its choice of degenerate modes
            interaction.solve_everywhere()
        elif self.team.from_leader(self._may_continue_unfolded):
            with suppress(PCPError):  # without the memory, that run cannot have been this one
                interaction.solve_everywhere()
        split = is_rta and (calculator._is_N_U or calculator._is_gamma_detail)
        integration = integration_of(
            interaction,
            calculator.temperatures,
            calculator.sigmas,
            calculator.sigma_cutoff_width,
            split,
        )
        grid_points = calculator.grid_points[calculator._get_grid_point_indices()]
        third, fourth = interaction.third, self.fourth and interaction.scaled(self.fourth)
        bands = interaction.band_indices
        workers = self._workers(integration, settings, [third, fourth])
        run = Run(integration, grid_points, bands, transport, settings, workers)
        if is_rta:
            self._enter_rta(calculator, run, third, fourth)
        else:
            self._enter_direct(calculator, run, third, fourth)
        if is_rta and report.unchecked and settings.tolerance is not None and not self._log_level:
            message = f"The error of kappa was not checked: {'; '.join(report.unchecked)}."
            warnings.warn(message, PCPWarning, stacklevel=2)

    def _may_continue_unfolded(self) -> bool:
        """Tell whether a run on the phonons of every point has left a checkpoint."""
        names = checkpoint_names(self.checkpoint_folder) if self.checkpoint_folder else []
        return any(not name.startswith(_FOLDED) for name in names)

    def _enter_rta(self, calculator: Any, run: Run, third: Operand, fourth: Operand | None) -> None:
        rates = run.compute(third, fourth)
        self.report.take(run, rates)
        self.report.unchecked, self.report.kappa_error = rates.unchecked, rates.kappa_error
        if rates.check is not None:
            points = run.grid_points.tolist()
            calculator._pp.uncompressed_bands = dict(
                zip(points, rates.check.recomputed, strict=True)
            )
        mesh = run.integration.mesh
        finder = cast(TripletFinder, mesh.find_triplets)
        for counts in self.team.gather(finder.counts):
            finder.counts |= counts
        counted = finder if self._log_level and run.settings.triplets_on(mesh) is None else None
        calculator._scattering_solver = solver.ScatteringSolver(
            calculator._scattering_solver, rates, run.grid_points, counted
        )

    def _enter_direct(
        self, calculator: Any, run: Run, third: Operand, fourth: Operand | None
    ) -> None:
        """Leave the collision matrix on one vertex: mixing two would break its conservation laws.

        The RTA on the same vertex then tells how far off it is, without correcting it.
        """
        report, tolerance = self.report, run.settings.tolerance
        report.unchecked = ["the self-check covers the RTA, not the direct solution"]
        rates = None if fourth is None else run.compute(Operand(third.working), fourth)
        report.take(run, rates)
        if rates is not None:
            calculator._collision_solver = solver.CollisionSolver(
                calculator._collision_solver, np.asarray(rates.gamma4), run.grid_points
            )
        if not third.is_compressed and fourth is None:
            report.kappa_error = np.zeros((len(calculator.sigmas), len(calculator.temperatures), 3))
            report.unchecked = []
        if run.transport is not None and third.uncompressed is not None and tolerance is not None:
            report.kappa_rta_error = run.compression_error(third, rates.gamma4 if rates else 0.0)
            if (worst := np.abs(report.kappa_rta_error).max()) > tolerance:
                warnings.warn(
                    f"The direct solution is not corrected, and in the RTA this vertex is off by "
                    f"{worst:.1%}. Raise the rank, or use --pcp-rank full.",
                    PCPWarning,
                    stacklevel=2,
                )

    def _workers(
        self, integration: Integration, settings: RateSettings, operands: list[Operand | None]
    ) -> Workers:
        if self.checkpoint_folder is not None:
            self._checkpoint = Checkpoint(
                self.checkpoint_folder, _digest(integration, settings, operands)
            )
        workers = Workers(
            self.team,
            threads=1 if uses_torch_kernels(settings.device) else None,
            checkpoint=self._checkpoint,
            progress=self._log_level > 0,
        )
        if self._checkpoint is not None and workers.num_stored and self._log_level:
            print(
                f'Continuing from {workers.num_stored} results in "{self._checkpoint.folder}".',
                flush=True,
            )
        return workers


def _digest(
    integration: Integration, settings: RateSettings, operands: list[Operand | None]
) -> str:
    """Hash all that a task's result depends on; a task's name holds its point and bands."""
    mesh = integration.mesh
    arrays: list[Any] = [mesh.shape, mesh.cell_axes, mesh.tetrahedra, integration.temperatures]
    arrays += [mesh.frequencies, mesh.stars.eigenvectors, mesh.crystal.masses]
    arrays += mesh.find_triplets(0)
    words = [
        version("phono3py-pcp"),
        settings,
        mesh.stars.cutoff_frequency,
        integration.broadenings,
    ]
    words += [integration.units, integration.split_umklapp]
    for tensor in (
        t for operand in operands if operand for t in (operand.working, operand.uncompressed)
    ):
        if isinstance(tensor, PCPModel):
            arrays += [tensor.atoms, tensor.cells, tensor.weights, tensor.modes]
        else:
            words.append(tensor and tensor.digest)
    digest = hashlib.sha256(repr(words).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return _FOLDED * mesh.is_folded + digest.hexdigest()


def _check_memory(
    interaction: PCPInteraction, cases: int, fourth: Operand | None, options: dict[str, Any]
) -> None:
    """Count the tables over the mesh and the results; `cases` is temperatures times sigmas."""
    grid, bands = interaction.bz_grid, 3 * len(interaction.primitive)
    points = len(grid.addresses)
    stars = points / len(grid.rotations) if options["is_kappa_star"] else points
    stars = stars if options["grid_points"] is None else len(options["grid_points"])
    needed = points * bands * (40.0 if is_dense(grid.D_diag.prod()) else 150.0 + 16 * bands)
    needed += 8 * cases * stars * bands * (50 if fourth else 30)
    if options["method"].endswith("lbte"):
        is_reducible = options["is_reducible_collision_matrix"]
        size = points if is_reducible else 3 * points / len(grid.rotations)
        needed += 8 * cases * (size if options["grid_points"] is None else 3) * size * bands**2
    require_memory(needed, "This calculation", "Use a coarser mesh or fewer temperatures.")


def _print_without_fc4(calculator: Any, kappa: Any) -> None:
    print("Thermal conductivity (W/m-K) in the RTA without four-phonon scattering;")
    print("the result with four-phonon scattering is phono3py's own table.")
    for sigma, table in zip(calculator.sigmas, kappa, strict=True):
        print(
            f"#  T(K)   3ph xx     3ph yy     3ph zz{'' if sigma is None else f'   sigma={sigma}'}"
        )
        for temperature, row in zip(calculator.temperatures, table, strict=True):
            print(f"3ph {temperature:7.1f}" + "".join(f" {value:10.3f}" for value in row))

"""The main job: phono3py's command, on our vertex where a PCP option is given."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from phono3py import Phono3py

from phono3py_pcp.bridge.hooks import command
from phono3py_pcp.cli import common, config
from phono3py_pcp.cli.options import HIGHER_ORDERS, given_options, options_of
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.files import check_writable
from phono3py_pcp.parallel.communicator import Communicator
from phono3py_pcp.workflow.options import attach_options

_DESCRIPTION = (
    "phono3py with compressed force constants and four-phonon scattering. Without the "
    "phono3py-pcp options at the end it is phono3py. Subcommands, each with its own --help: "
    "compress, compare, converge, inspect, export."
)


def main(argv: list[str], communicator: Communicator) -> None:
    """Run the calculation that the arguments ask for."""
    args = config.parse(common.build_parser("", _DESCRIPTION, figures=False), argv)
    given = given_options(args)
    if not given:
        if communicator.size > 1:
            raise PCPError("phono3py itself cannot share work among MPI ranks: add --pcp-rank.")
        command.run_plain(args)
        return
    options, say = options_of(args), common.printer(args)

    modes = []

    def check(mode: str, settings: Any) -> None:
        modes.append(mode)
        common.require_same_command(communicator, options, mode, settings)
        _refuse_unused(given, mode, settings, communicator)
        if communicator.is_leader:
            mesh = "".join(map(str, np.ravel(settings.mesh_numbers)))
            check_writable(
                Path(f"kappa-m{mesh}.hdf5" if mode != command.NO_MODE else "pcp-fc3.hdf5")
            )

    def attach(ph3: Phono3py) -> None:
        say(" phono3py-pcp ".center(76, "-"))
        say(f"Rates on {communicator.size} MPI rank(s) with {communicator.threads} thread(s) each.")
        attach_options(
            ph3, options, say, communicator, Path(), for_rates=modes != [command.NO_MODE]
        )

    command.Command(args, check, attach, args.pcp_fc3 is None, communicator.is_leader).run()


def _refuse_unused(given: list[str], mode: str, settings: Any, communicator: Communicator) -> None:
    """Refuse options that the calculation would ignore."""
    is_fused = mode == command.RTA and not (
        settings.is_full_pp
        or settings.is_symmetrize_fc3_q
        or settings.write_pp
        or settings.write_gamma_detail
    )
    if mode in command.SPECTRA and (higher := sorted(set(HIGHER_ORDERS) & set(given))):
        raise PCPError(
            f"{higher[0]} adds to kappa only; {command.SPECTRA[mode]} is of third order."
        )
    if "--pcp-samples3" in given and not is_fused:
        raise PCPError(
            "--pcp-samples3 needs --br, without --full-pp, --sym-fc3q, --write-pp or "
            "--write-gamma-detail."
        )
    if settings.is_symmetrize_fc3_q and not settings.is_fc3_r0_average:
        raise PCPError("--sym-fc3q is not supported together with --v2.")
    if communicator.size > 1 and not is_fused:
        raise PCPError(
            "MPI ranks share the grid points of --br only, without --full-pp, --sym-fc3q, "
            "--write-pp or --write-gamma-detail. Start this calculation without mpiexec."
        )

"""Putting our vertex into one Phono3py object, and taking it out again."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from phono3py import Phono3py, api_phono3py

from phono3py_pcp.bridge.conductivity import ConductivityRun
from phono3py_pcp.bridge.folding import bytes_to_solve
from phono3py_pcp.bridge.harmonic import check_fc2, crystal_of, is_verbose
from phono3py_pcp.bridge.interaction import PCPInteraction
from phono3py_pcp.bridge.output import Output
from phono3py_pcp.bridge.patching import replaced
from phono3py_pcp.bridge.report import Report
from phono3py_pcp.bridge.sources import with_own_fc3
from phono3py_pcp.devices import torch_device, uses_torch_kernels
from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.limits import require_memory
from phono3py_pcp.scattering.mesh import is_dense
from phono3py_pcp.scattering.rates import Operand, RateSettings
from phono3py_pcp.scattering.team import Team
from phono3py_pcp.tensors.force_constants import ForceConstants

_SPECTRA = ("run_imag_self_energy", "run_real_self_energy", "run_spectral_function")
_METHODS = ("init_phph_interaction", "run_thermal_conductivity", *_SPECTRA)
_IMAGINARY = -0.01  # THz; acoustic modes at Γ come out a little below zero


@dataclass(eq=False)
class Attachment:
    """Our tensors on one object. Its methods stand in for those of the object's class."""

    ph3: Phono3py
    tensors: dict[int, ForceConstants | Factors]  # by order
    settings: RateSettings
    team: Team = field(default_factory=Team)
    checkpoint_folder: Path | None = None

    def install(self) -> None:
        """Make the object use these tensors, in an interaction that it already has, too."""
        ph3 = self.ph3
        if uses_torch_kernels(self.settings.device):
            torch_device(self.settings.device)
        self._fc3_when_attached = ph3.fc3
        self._operands = {order: self._operand(found) for order, found in self.tensors.items()}
        if ph3.phph_interaction is not None:
            ph3._interaction = PCPInteraction.from_plain(
                ph3.phph_interaction, self._operands[3], self.settings.device
            )
        vars(ph3).update({name: partial(self._run_spectrum, name) for name in _SPECTRA})
        vars(ph3).update(
            init_phph_interaction=self._init, run_thermal_conductivity=self._run_conductivity
        )

    def _operand(self, found: ForceConstants | Factors) -> Operand:
        crystal = crystal_of(self.ph3.primitive)
        if isinstance(found, ForceConstants):
            return Operand(found.rewrapped(crystal))
        source = with_own_fc3(self.ph3, found).source
        return Operand(found.model.rewrapped(crystal), source and source.rewrapped(crystal))

    def _report(self) -> Report:
        factors = {
            order: found if isinstance(found, Factors) else None
            for order, found in self.tensors.items()
        }
        return Report(factors, self.settings)

    def _init(self, *args: Any, **options: Any) -> None:
        ph3 = self.ph3
        check_fc2(ph3)
        if ph3.fc3 is not None and ph3.fc3 is not self._fc3_when_attached:
            message = "fc3 was replaced after attach, and the new one is not used. Attach again."
            warnings.warn(message, PCPWarning, stacklevel=2)
        if ph3.grid is not None:
            check_mesh_memory(len(ph3.grid.addresses), len(ph3.primitive))
        interaction = partial(PCPInteraction, third=self._operands[3], device=self.settings.device)
        with replaced(api_phono3py, Interaction=interaction):
            type(ph3).init_phph_interaction(ph3, *args, **options)

    def _run_conductivity(self, *args: Any, **options: Any) -> Any:
        ph3 = self.ph3
        self._warn_of_imaginary_modes()
        run = ConductivityRun(
            self._operands.get(4), self.settings, self._report(), self.team, self.checkpoint_folder
        )
        return run(lambda: type(ph3).run_thermal_conductivity(ph3, *args, **options))

    def _run_spectrum(self, name: str, *args: Any, **options: Any) -> Any:
        if 4 in self.tensors:
            raise PCPError(
                "Self-energies and spectral functions are of third order only: leave fc4 out."
            )
        with Output(self._report().write, self.team.is_leader).active():
            result = getattr(type(self.ph3), name)(self.ph3, *args, **options)
        if self._operands[3].is_compressed:
            message = "the self-check covers kappa in the RTA only; this result is NOT CHECKED."
            if is_verbose(self.ph3):
                print(f"phono3py-pcp: {message}")
            elif self.settings.tolerance is not None:
                warnings.warn(f"{name}: {message}", PCPWarning, stacklevel=2)
        return result

    def _warn_of_imaginary_modes(self) -> None:
        interaction = self.ph3.phph_interaction
        if interaction is None or interaction.phonons is None:
            return
        if not interaction.phonon_all_done:
            interaction.nac_q_direction = None  # as phono3py is about to do for κ
            interaction.run_phonon_solver()
        frequencies = interaction.phonons.frequencies
        if count := np.count_nonzero(frequencies < _IMAGINARY):
            warnings.warn(
                f"{count} modes are imaginary, down to {frequencies.min():.3g} THz. As in "
                "phono3py, they neither scatter nor carry heat.",
                PCPWarning,
                stacklevel=3,
            )


def check_mesh_memory(num_points: float, num_atoms: int) -> None:
    """Refuse a mesh whose phonons would not fit; of a dense one, count the frequencies alone."""
    bands = 3 * num_atoms
    needed = num_points * (200 + (30 * bands if is_dense(num_points) else bytes_to_solve(bands)))
    require_memory(needed, f"A mesh of {num_points:.0f} points", "Use a coarser mesh.")


def detach(ph3: Phono3py) -> None:
    """Give a Phono3py object its own vertex back. Other objects are left as they are."""
    for name in _METHODS:
        vars(ph3).pop(name, None)
    if isinstance(interaction := getattr(ph3, "phph_interaction", None), PCPInteraction):
        ph3._interaction = interaction.to_plain(ph3.fc3, ph3.fc3_nonzero_indices)


@contextmanager
def suspended(ph3: Phono3py) -> Iterator[None]:
    """Leave an object with the attachment that it has now, whatever is attached meanwhile."""
    attachment = getattr(vars(ph3).get("init_phph_interaction"), "__self__", None)
    try:
        yield
    finally:
        detach(ph3)
        if isinstance(attachment, Attachment):
            attachment.install()

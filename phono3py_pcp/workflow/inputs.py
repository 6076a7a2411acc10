"""What a run starts from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.parallel.communicator import Communicator
from phono3py_pcp.scattering.coupling import Coupling
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.transport.calculation import Calculation
from phono3py_pcp.transport.settings import RateSettings
from phono3py_pcp.workflow.summary import Summary


@dataclass(frozen=True, eq=False)
class Inputs:
    """Force constants or factors by order, the settings, and the means."""

    tensors: Mapping[int, ForceConstants | Factors]
    settings: RateSettings
    communicator: Communicator = field(default_factory=Communicator)
    checkpoint_folder: Path | None = None
    # The orders of rank `auto`, which the plan may compress, with what fits each of them.
    open_ranks: Mapping[int, Callable[[], Factors]] = field(default_factory=dict)
    shows_progress: bool = False  # even without phono3py's log
    on_summary: Callable[[Summary], None] | None = None  # in place of printing it with that log

    def rough_fit(self, order: int) -> Factors:
        """Return the same rough factors of an open order on every rank."""
        return self.communicator.from_leader(self.open_ranks[order])

    @property
    def factors(self) -> dict[int, Factors | None]:
        """By order; None where the tensor is uncompressed."""
        return {n: own if isinstance(own, Factors) else None for n, own in self.tensors.items()}


def coupling_in(found: ForceConstants | Factors, crystal: Crystal) -> Coupling:
    """Return what the rates take, with the atoms wrapped as in the crystal."""
    if isinstance(found, ForceConstants):
        return Coupling(found.rewrapped(crystal))
    return Coupling(
        found.model.rewrapped(crystal), found.source and found.source.rewrapped(crystal)
    )


def coupling_of(found: ForceConstants | Factors, calculation: Calculation) -> Coupling:
    """Return the same in the cell and on the scale of a calculation's phonons."""
    return coupling_in(found, calculation.integration.mesh.crystal).scaled(
        calculation.potential_scale
    )


def for_solver(inputs: Inputs) -> Inputs:
    """Return the inputs of the iterative solver: uncompressed wherever a check would need that.

    Checking a model takes one pass through the uncompressed vertex, and so does the whole matrix.
    """
    tensors = {
        order: (own.source or own)
        if isinstance(own, Factors) and inputs.settings.tolerance
        else own
        for order, own in inputs.tensors.items()
    }
    return replace(inputs, tensors=tensors, open_ranks={})

"""The PCP options as values, and the tensors that they lead to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from phono3py import Phono3py

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.parallel.communicator import Communicator
from phono3py_pcp.tensors.fit_record import FitSettings
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.transport.plan import prefers_uncompressed
from phono3py_pcp.transport.settings import RateSettings
from phono3py_pcp.workflow.attachment import Attachment
from phono3py_pcp.workflow.factors import Say, describe, fit_or_reuse
from phono3py_pcp.workflow.inputs import Inputs
from phono3py_pcp.workflow.sharing import require_same_crystal
from phono3py_pcp.workflow.sources import read_source, with_source


@dataclass(frozen=True)
class Order:
    """What is asked for one order."""

    file: str | None  # None is phono3py's own fc3
    rank: int | str  # a number, "auto" or "full"


@dataclass(frozen=True)
class Options:
    """All PCP options, checked."""

    orders: Mapping[int, Order]
    fit: FitSettings  # without the rank
    rates: RateSettings
    cell: str | None = None  # of ShengBTE text

    def only(self, order: int) -> Options:
        """Return the options without the other orders."""
        return replace(self, orders={order: self.orders[order]})

    def fit_at(self, rank: Any) -> FitSettings | None:
        """Return the settings of a fit, or None for rank full."""
        return None if rank == "full" else replace(self.fit, rank=rank)


def read_order(
    ph3: Phono3py, options: Options, order: int, *, needs_source: bool
) -> ForceConstants | Factors:
    """Return the force constants or the stored factors of one order."""
    asked = options.orders[order]
    found = read_source(ph3, asked.file, order=order, cell=options.cell)
    if isinstance(found, Factors):
        if asked.rank not in ("auto", found.rank):
            raise PCPError(f"{asked.file} holds factors of rank {found.rank}, not {asked.rank}.")
        if needs_source:
            return with_source(ph3, found, Path(f"fc{order}.hdf5"))
    return found


def tensors_for(
    ph3: Phono3py, options: Options, say: Say, *, for_rates: bool = True
) -> dict[int, ForceConstants | Factors]:
    """Return by order what to compute with, fitting and storing factors where needed."""
    # All files are read before anything is fitted, so that a bad one is refused early.
    needs_source = options.rates.tolerance is not None
    found = {n: read_order(ph3, options, n, needs_source=needs_source) for n in options.orders}
    num_points = 0 if ph3.grid is None else int(ph3.grid.D_diag.prod())
    for order, tensor in found.items():
        asked = options.orders[order]
        if isinstance(tensor, Factors):
            say(f'Using the factors in "{asked.file}": {describe(tensor)}.')
        elif (settings := options.fit_at(asked.rank)) is None:
            say(f"fc{order} stays uncompressed.")
        elif asked.rank == "auto" and for_rates and prefers_uncompressed(tensor, num_points):
            say(
                f"Rank auto: fc{order} stays uncompressed, which is faster for a cell and "
                "a mesh of this size."
            )
        else:
            path = Path(f"pcp-fc{order}.hdf5")
            found[order] = fit_or_reuse(ph3, tensor, settings, options.rates.device, say, path)
    return found


def attach_options(
    ph3: Phono3py,
    options: Options,
    say: Say,
    communicator: Communicator,
    checkpoint_folder: Path | None = None,
) -> None:
    """Read and compress on the leading rank, and attach the result on all."""
    files = [*(asked.file for asked in options.orders.values()), options.cell]
    require_same_crystal(communicator, ph3, files)
    tensors = communicator.from_leader(lambda: tensors_for(ph3, options, say))
    inputs = Inputs(tensors, options.rates, communicator, checkpoint_folder)
    is_own = options.orders[3].file is None and inputs.factors[3] is None
    Attachment(ph3, inputs, follows_fc3=is_own).install()

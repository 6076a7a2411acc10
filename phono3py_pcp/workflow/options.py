"""The PCP options as values, and the tensors that they lead to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from phono3py import Phono3py

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.parallel.communicator import Communicator
from phono3py_pcp.tensors.fit_record import FitSettings
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.transport.settings import RateSettings
from phono3py_pcp.workflow.attachment import Attachment
from phono3py_pcp.workflow.factors import Say, describe, fit_or_reuse, rough_fit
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

    def only(self, *orders: int) -> Options:
        """Return the options without the other orders."""
        return replace(self, orders={n: own for n, own in self.orders.items() if n in orders})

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
    for order, tensor in found.items():
        asked = options.orders[order]
        if isinstance(tensor, Factors):
            say(f'Using the factors in "{asked.file}": {describe(tensor)}.')
        elif (settings := options.fit_at(asked.rank)) is None:
            say(f"fc{order} stays uncompressed.")
        elif not (asked.rank == "auto" and for_rates and needs_source):  # else the plan decides
            path = Path(f"pcp-fc{order}.hdf5")
            found[order] = fit_or_reuse(ph3, tensor, settings, options.rates.device, say, path)
    return found


def attach_options(
    ph3: Phono3py,
    options: Options,
    say: Say,
    communicator: Communicator,
    checkpoint_folder: Path | None = None,
    *,
    for_rates: bool = True,
    **reporting: Any,
) -> None:
    """Read and compress on the leading rank, and attach the result on all."""
    files = [*(asked.file for asked in options.orders.values()), options.cell]
    require_same_crystal(communicator, ph3, files)
    tensors = communicator.from_leader(lambda: tensors_for(ph3, options, say, for_rates=for_rates))
    inputs = Inputs(tensors, options.rates, communicator, checkpoint_folder, **reporting)
    automatic = [order for order, asked in options.orders.items() if asked.rank == "auto"]
    is_own = options.orders[3].file is None and inputs.factors[3] is None
    Attachment(
        ph3, left_to_plan(ph3, inputs, automatic, options.fit, say), follows_fc3=is_own
    ).install()


def left_to_plan(
    ph3: Phono3py, inputs: Inputs, orders: Iterable[int], settings: FitSettings, say: Say
) -> Inputs:
    """Leave the vertex of some orders to the plan, and with the third order the effort too."""
    rates = inputs.settings
    fits = {
        order: cache(partial(rough_fit, ph3, tensor, settings, say))
        for order in orders
        if isinstance(tensor := inputs.tensors[order], ForceConstants)
    }
    if 3 in fits:
        rates = replace(rates, samples=rates.samples or "auto", samples3=rates.samples3 or "auto")
    return replace(inputs, settings=rates, open_ranks=fits)

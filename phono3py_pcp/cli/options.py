"""The PCP options, for our command and for a user's own argparse script."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from phono3py import Phono3py
from phonopy import Phonopy

from phono3py_pcp.bridge import compression
from phono3py_pcp.bridge.attachment import Attachment
from phono3py_pcp.bridge.harmonic import as_phono3py
from phono3py_pcp.bridge.sources import read_source, with_source
from phono3py_pcp.devices import torch_device, uses_torch_kernels
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.detect import is_shengbte
from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.formats.files import reading
from phono3py_pcp.limits import MOST_RANK
from phono3py_pcp.scattering.choice import prefers_uncompressed
from phono3py_pcp.scattering.rates import RateSettings
from phono3py_pcp.tensors.fit_record import METRICS, FitSettings
from phono3py_pcp.tensors.force_constants import ForceConstants


def _number_or(kind: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def parse(value: str) -> Any:
        if value.lower() in words:
            return value.lower()
        try:
            return kind(value)
        except ValueError:
            number = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(
                f"expected {number} or {' or '.join(words)}, not {value!r}"
            ) from None

    return parse


_RANK = {"type": _number_or(int, "auto", "full"), "metavar": "N|auto|full"}
_SAMPLES = {"type": _number_or(int, "all"), "metavar": "N|all"}
# The default of each is None, so that an option that is given but unused can be refused.
OPTIONS: dict[str, dict[str, Any]] = {
    "--pcp-rank": {
        **_RANK,
        "help": f"rank for fc3, up to {MOST_RANK}; full is the fast uncompressed vertex",
    },
    "--fc4": {
        "metavar": "FILE",
        "help": "add four-phonon scattering from this fc4, or from stored factors",
    },
    "--pcp-rank4": {**_RANK, "help": "rank for fc4 (default: auto)"},
    "--pcp-fc3": {
        "metavar": "FILE",
        "help": "take fc3 from a ShengBTE, ALAMODE or HDF5 file, or from stored factors",
    },
    "--pcp-fc-cell": {
        "metavar": "FILE",
        "help": "the cell that ShengBTE text refers to: CONTROL, POSCAR, pw.x input or yaml",
    },
    "--pcp-tolerance": {
        "type": _number_or(float, "off"),
        "metavar": "X|off",
        "help": "relative error allowed in kappa (default: 0.01); off is pure PCP",
    },
    "--pcp-sigma4": {
        "type": float,
        "metavar": "THZ",
        "help": "standard deviation of the four-phonon Gaussian (default: adaptive)",
    },
    "--pcp-samples": {
        **_SAMPLES,
        "help": (
            "four-phonon pairs of wave vectors a grid point (default: until the noise is under "
            "0.3%% in kappa and 5%% in the median mode)"
        ),
    },
    "--pcp-samples3": {
        **_SAMPLES,
        "help": "triplets a grid point (default: all up to about 50x50x50)",
    },
    "--pcp-metric": {
        "type": str.lower,
        "choices": METRICS,
        "help": "metric of the fit (default: thermal)",
    },
    "--pcp-cutoff": {
        "type": float,
        "metavar": "ANGSTROM",
        "help": "support radius of the modes (default: from the tensor)",
    },
    "--pcp-no-asr": {
        "action": "store_const",
        "const": True,
        "help": "do not impose the acoustic sum rule",
    },
    "--pcp-penalty": {
        "type": float,
        "metavar": "X",
        "help": "weight of the deformation-potential error in the fit (default: 0)",
    },
    "--pcp-seed": {
        "type": int,
        "metavar": "N",
        "help": "seed of the fit, the sampling and the check (default: 0)",
    },
    "--pcp-device": {
        "metavar": "DEVICE",
        "help": (
            "cpu, cuda, mps or torch-cpu (default: fit on a GPU if there is one, rates on the CPU)"
        ),
    },
}
_NEED_FC4 = ("--pcp-rank4", "--pcp-sigma4", "--pcp-samples")
_NEED_FIT = ("--pcp-metric", "--pcp-cutoff", "--pcp-no-asr", "--pcp-penalty")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--pcp-rank` and the other PCP options to a parser; see `attach_from_args`."""
    group = parser.add_argument_group("phono3py-pcp options")
    for option, details in OPTIONS.items():
        group.add_argument(option, **details)


def attach_from_args(phonon: Phono3py | Phonopy, args: argparse.Namespace) -> Phono3py:
    """Do what the parsed PCP options ask: fit or reuse factors, attach them, return the object.

    Without PCP options the object is left as it is.
    """
    ph3 = as_phono3py(phonon)
    if given_options(args):
        request = Request(args)
        Attachment(
            ph3, request.tensors(ph3, partial(print, flush=True)), request.rate_settings
        ).install()
    return ph3


def given_options(args: argparse.Namespace) -> list[str]:
    """Return the PCP options that have a value."""
    return [option for option in OPTIONS if getattr(args, option[2:].replace("-", "_")) is not None]


@dataclass(eq=False)
class Request:
    """Parsed PCP options. Making one refuses all that can be refused without any work."""

    args: argparse.Namespace

    def __post_init__(self) -> None:
        args, given = self.args, given_options(self.args)
        if not {"--pcp-rank", "--pcp-fc3", "--fc4"} & set(given):
            raise PCPError(f"{given[0]} has no effect without --pcp-rank, --pcp-fc3 or --fc4.")
        for option in _NEED_FC4:
            if option in given and args.fc4 is None:
                raise PCPError(f"{option} has no effect without --fc4.")
        self.files = {3: args.pcp_fc3} | ({} if args.fc4 is None else {4: args.fc4})
        # `--fc4` alone asks for no compression of fc3.
        self.ranks = {
            3: "full" if args.pcp_rank is None and args.pcp_fc3 is None else args.pcp_rank,
            4: args.pcp_rank4,
        }
        for order in self.files:
            self.fit_settings(self.ranks[order])
        if all(self.ranks[order] == "full" for order in self.files):
            for option in set(_NEED_FIT) & set(given):
                raise PCPError(f"{option} has no effect, since nothing is fitted at rank full.")
        texts = [is_shengbte(Path(name)) for name in self.files.values() if name is not None]
        if args.pcp_fc_cell is not None:
            with reading(args.pcp_fc_cell):
                if not any(texts):
                    raise PCPError("--pcp-fc-cell is for ShengBTE text, and no such file is given.")
        tolerance = {None: 0.01, "off": None}.get(args.pcp_tolerance, args.pcp_tolerance)
        self.rate_settings = RateSettings(
            tolerance,
            args.pcp_sigma4,
            args.pcp_samples,
            args.pcp_samples3,
            args.pcp_seed or 0,
            args.pcp_device,
        )
        if uses_torch_kernels(args.pcp_device):
            torch_device(args.pcp_device)

    def fit_settings(self, rank: int | str | None) -> FitSettings:
        """Return the settings of a fit at a rank."""
        args = self.args
        return FitSettings(
            "auto" if rank in (None, "full") else rank,  # type: ignore[arg-type]
            args.pcp_metric or "thermal",
            args.pcp_cutoff,
            not args.pcp_no_asr,
            args.pcp_penalty or 0.0,
            args.pcp_seed or 0,
        )

    def read(self, ph3: Phono3py, order: int, *, needs_source: bool) -> ForceConstants | Factors:
        """Return the force constants or the stored factors of one order."""
        found = read_source(ph3, self.files[order], order=order, cell=self.args.pcp_fc_cell)
        if isinstance(found, Factors):
            if self.ranks[order] not in (None, "auto", found.rank):
                raise PCPError(
                    f"{self.files[order]} holds factors of rank {found.rank}, not "
                    f"{self.ranks[order]}."
                )
            if needs_source:
                return with_source(ph3, found, Path(f"fc{order}.hdf5"))
        return found

    def tensors(
        self, ph3: Phono3py, say: compression.Say, *, for_rates: bool = True
    ) -> dict[int, ForceConstants | Factors]:
        """Return by order what to compute with, fitting and storing factors where needed."""
        # All files are read before anything is fitted, so that a bad one is refused early.
        needs_source = self.rate_settings.tolerance is not None
        found = {order: self.read(ph3, order, needs_source=needs_source) for order in self.files}
        num_points = 0 if ph3.grid is None else int(ph3.grid.D_diag.prod())
        for order, tensor in found.items():
            rank = self.ranks[order] or "auto"
            if isinstance(tensor, Factors):
                say(f'Using the factors in "{self.files[order]}": {compression.describe(tensor)}.')
            elif rank == "full":
                say(f"fc{order} stays uncompressed.")
            elif rank == "auto" and for_rates and prefers_uncompressed(tensor, num_points):
                say(
                    f"Rank auto: fc{order} stays uncompressed, which is faster for a cell and "
                    "a mesh of this size."
                )
            else:
                path = Path(f"pcp-fc{order}.hdf5")
                found[order] = compression.fit_or_reuse(
                    ph3, tensor, self.fit_settings(rank), self.args.pcp_device, say, path
                )
        return found

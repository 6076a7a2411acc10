"""Fitted factors, and their file `pcp-fc3.hdf5` or `pcp-fc4.hdf5` (see docs/formats.md)."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, field
from typing import Any

import h5py
import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.files import check_format, open_hdf5, write_hdf5
from phono3py_pcp.limits import MOST_RANK, require_memory
from phono3py_pcp.tensors.arrays import Floats
from phono3py_pcp.tensors.crystal import Crystal
from phono3py_pcp.tensors.fit_record import FitSettings, FitStep, Losses
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel

FORMAT, VERSION = "phono3py-pcp factors", 1
_CRYSTAL = ("lattice", "positions", "numbers", "masses")
_MODEL = ("atoms", "cells", "weights", "modes")
_HISTORY = ("rank", "loss_frobenius", "loss_thermal", "iterations", "converged", "seconds")


@dataclass(frozen=True, eq=False, repr=False)
class Factors:
    """A PCP model with the record of its fit. Made by `compress` or `load`."""

    model: PCPModel
    settings: FitSettings
    history: tuple[FitStep, ...]  # one step for each rank tried
    radius: float  # of the support, Å
    digest: str  # of the fitted tensor
    num_nonzero: int  # entries of the fitted tensor
    probe_frequencies: Floats  # THz, at a few wave vectors: they tell a changed fc2
    # The fitted tensor, for the self-check. It is not saved.
    source: ForceConstants | None = field(default=None)

    def __repr__(self) -> str:
        return f"<Factors of fc{self.order}, rank {self.rank}, {self.losses}>"

    @property
    def order(self) -> int:
        """3 for fc3, 4 for fc4."""
        return self.model.order

    @property
    def rank(self) -> int:
        """The number of terms."""
        return self.model.rank

    @property
    def losses(self) -> Losses:
        """The relative error in the `frobenius` and the `thermal` metric."""
        return self.history[-1].losses

    @property
    def compression_factor(self) -> float:
        """The nonzero tensor entries that one term stands for."""
        return self.num_nonzero / self.rank

    def were_fitted_to(self, tensor: ForceConstants) -> bool:
        """Tell by the digest whether these are the factors of a tensor."""
        return tensor.rewrapped(self.model.crystal).digest == self.digest

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the factors, whole or not at all."""
        with write_hdf5(path) as file:
            file.attrs.update(format=FORMAT, format_version=VERSION, order=self.order)
            for name in _CRYSTAL:
                file[f"crystal/{name}"] = getattr(self.model.crystal, name)
            for name in _MODEL:
                data = getattr(self.model, name)
                file.create_dataset(f"model/{name}", data=data, compression="gzip", fletcher32=True)
            settings = {k: v for k, v in asdict(self.settings).items() if v is not None}
            file.create_group("settings").attrs.update(settings)
            source = file.create_group("source")
            source.attrs.update(digest=self.digest, num_nonzero=self.num_nonzero)
            source["probe_frequencies"] = self.probe_frequencies
            fit = file.create_group("fit")
            fit.attrs["radius"] = self.radius
            rows = [
                (s.rank, s.losses.frobenius, s.losses.thermal, s.iterations, s.converged, s.seconds)
                for s in self.history
            ]
            for name, column in zip(_HISTORY, zip(*rows, strict=True), strict=True):
                fit[name] = column


def holds_factors(path: str | os.PathLike[str]) -> bool:
    """Tell whether an HDF5 file says that it is a factor file."""
    with open_hdf5(path) as file:
        return str(file.attrs.get("format")) == FORMAT


def load(path: str | os.PathLike[str]) -> Factors:
    """Read factors that `Factors.save` or the command has written.

    Raises:
        PCPError: If the file is damaged, holds something else, or is of a newer format.

    Examples:
        >>> pcp.attach(ph3, pcp.load("pcp-fc3.hdf5"))
    """
    with open_hdf5(path) as file:
        check_format(file, FORMAT, VERSION)
        fit, source = file["fit"], file["source"]
        columns = (fit[name][()].tolist() for name in _HISTORY)
        history = tuple(
            FitStep(rank, Losses(frobenius, thermal), *rest)
            for rank, frobenius, thermal, *rest in zip(*columns, strict=True)
        )
        if not history:
            raise PCPError("the record of its fit is empty: the file is damaged.")
        return Factors(
            _read_model(file),
            FitSettings(**{key: _plain(value) for key, value in file["settings"].attrs.items()}),
            history,
            float(fit.attrs["radius"]),
            str(source.attrs["digest"]),
            int(source.attrs["num_nonzero"]),
            source["probe_frequencies"][()],
        )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _read_model(file: h5py.File) -> PCPModel:
    rank, order, sites, _ = file["model/modes"].shape
    size = len(file["crystal/numbers"])
    shapes = [
        (3, 3),
        (size, 3),
        (size,),
        (size,),
        (sites,),
        (sites, 3),
        (rank,),
        (rank, order, sites, 3),
    ]
    names = [f"crystal/{name}" for name in _CRYSTAL] + [f"model/{name}" for name in _MODEL]
    if [file[name].shape for name in names] != shapes or order != file.attrs["order"]:
        raise PCPError("the shapes of its datasets do not fit together: the file is damaged.")
    if not (0 < rank <= MOST_RANK and sites and order >= 3):
        raise PCPError(f"it has order {order} and rank {rank}; the rank is limited to {MOST_RANK}.")
    require_memory(3 * file["model/modes"].nbytes, "Reading it", "")
    arrays = [file[name][()] for name in names]
    if not all(np.isfinite(array).all() for array in arrays):
        raise PCPError("the factors hold NaN or infinite values.")
    model = PCPModel(Crystal(*arrays[:4]), *arrays[4:])
    if model.atoms.min() < 0 or model.atoms.max() >= size:
        raise PCPError("its sites name atoms that its crystal does not have: the file is damaged.")
    return model

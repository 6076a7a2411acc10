"""The parts of a conductivity result that are compared, and phono3py's `kappa-m*.hdf5`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.files import open_hdf5
from phono3py_pcp.tensors.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Conductivity:
    """κ and the rates behind it, for one way of integrating."""

    mesh: Ints  # (3,)
    temperatures: Floats  # K
    kappa: Floats  # (temperatures, 6), W/(m K)
    frequencies: Floats  # (grid points, bands), THz
    gamma: Floats  # (temperatures, grid points, bands), THz
    gamma_4ph: Floats | None = None
    stated_error: Floats | None = None  # (temperatures, 3), the run's own bound
    rank: int | str | None = None  # None for phono3py's own vertex
    rank4: int | str | None = None
    seconds: float | None = None
    standard_error: Floats | None = None  # like `stated_error`, its likely size


def read(path: Path) -> Conductivity:
    """Read a κ file of phono3py or of ours."""
    with open_hdf5(path) as file:
        names = ("mesh", "temperature", "kappa", "frequency", "gamma")
        if missing := [name for name in names if name not in file]:
            raise PCPError(f"it is no κ file of a whole mesh: it lacks {', '.join(missing)}.")
        arrays = [file[name][()] for name in names]
        ours = [
            file[name][()] if name in file else None for name in ("gamma_4ph", "pcp/kappa_error")
        ]
        ranks = [file[name][()] if name in file else None for name in ("pcp/rank", "pcp/rank4")]
        found = Conductivity(
            *arrays, *ours, *(r.decode() if isinstance(r, bytes) else r and int(r) for r in ranks)
        )
        shape = (len(found.temperatures), *found.frequencies.shape)
        if found.gamma.shape != shape or found.kappa.shape != (shape[0], 6):
            raise PCPError("the shapes of its kappa, gamma and frequency do not fit together.")
        if not np.isfinite(found.gamma).all():
            raise PCPError("its gamma holds NaN or infinite values.")
        return found

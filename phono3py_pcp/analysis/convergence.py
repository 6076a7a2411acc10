"""κ on a series of meshes, extrapolated to an infinite one."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from phono3py import Phono3py

from phono3py_pcp.bridge.compression import Say, silent
from phono3py_pcp.bridge.job import Job
from phono3py_pcp.errors import PCPError
from phono3py_pcp.scattering.rates import NOISE_DEVIATIONS
from phono3py_pcp.tensors.arrays import Floats, Ints

FITTED = 4  # the densest meshes, as in the paper
_FEWEST = 3


@dataclass(frozen=True, eq=False)
class Convergence:
    """What `converge` returns: κ(N) = κ∞ - b N^(-1/3), for N mesh points, in W/(m K)."""

    meshes: Ints  # (meshes, 3), coarsest first
    temperatures: Floats
    kappa: Floats  # (meshes, temperatures, 3), the diagonal
    errors: Floats  # like kappa: what each run states, or 0
    seconds: Floats  # (meshes,)
    limit: Floats  # κ∞, (temperatures, 3)
    slope: Floats  # b
    uncertainty: Floats  # of κ∞, about one standard error

    def to_dict(self) -> dict[str, Any]:
        """Return the figures."""
        return dict(vars(self))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw κ against N^(-1/3), with the fitted lines."""
        from phono3py_pcp.analysis.plots import plot_convergence  # matplotlib is slow to import

        plot_convergence(self, Path(path))

    def __str__(self) -> str:
        lines = [
            f"kappa (W/m-K) at an infinite mesh, from the {min(FITTED, len(self.meshes))} densest:",
            f"{'T (K)':>8}" + "".join(f"{name:>12}{'':11}" for name in ("xx", "yy", "zz")).rstrip(),
        ]
        for temperature, limits, errors in zip(
            self.temperatures, self.limit, self.uncertainty, strict=True
        ):
            columns = (f"{k:12.3f} +- {e:<7.3f}" for k, e in zip(limits, errors, strict=True))
            lines.append(f"{temperature:8.1f}" + "".join(columns).rstrip())
        return "\n".join(lines)


def converge(
    ph3: Phono3py,
    meshes: Sequence[int | Sequence[int]],
    *,
    temperatures: Sequence[float] = (300.0,),
    **run_options: Any,
) -> Convergence:
    """Compute κ of an attached object on at least three meshes, and extrapolate.

    A single number is the count along the longest reciprocal axis. `run_options` go to
    `run_thermal_conductivity`. The object is left on the densest mesh.
    """
    job = Job(ph3, run_options=run_options | {"temperatures": temperatures})
    return run_series(job, mesh_series(ph3, meshes, None), silent)


def mesh_series(ph3: Phono3py, meshes: Sequence[int | Sequence[int]], shape: Ints | None) -> Ints:
    """Return the meshes, coarsest first; single numbers take the proportions of `shape`."""
    lengths = np.linalg.norm(np.linalg.inv(ph3.primitive.cell), axis=0) if shape is None else shape
    found = set()
    for mesh in meshes:
        if np.shape(mesh) not in ((), (3,)) or np.min(mesh) < 1:
            raise PCPError(f"A mesh is one or three positive numbers, not {mesh}.")
        if np.shape(mesh) == ():
            scaled = np.rint(np.round(np.multiply(mesh, lengths / np.max(lengths)), 6)).clip(min=1)
            mesh = np.where(np.equal(shape, 1), 1, scaled).astype(int).tolist()  # type: ignore[arg-type]
        found.add(tuple(mesh))  # type: ignore[arg-type]
    series = np.array(sorted(found, key=lambda mesh: (np.prod(mesh, dtype=float), mesh)))
    if len(np.unique(series[-FITTED:].prod(axis=-1))) < _FEWEST:
        raise PCPError(f"Extrapolating needs at least {_FEWEST} meshes of different size.")
    return series


def run_series(job: Job, meshes: Ints, say: Say) -> Convergence:
    """Run a job on each mesh."""
    job.check_mesh(meshes[-1].tolist())
    kappa, errors, seconds = [], [], []
    for mesh in meshes.tolist():
        job.set_mesh(mesh)
        result = job.run()
        kappa.append(result.kappa[:, :3])
        errors.append(kappa[-1] * (0 if result.stated_error is None else result.stated_error))
        seconds.append(result.seconds)
        at = np.abs(result.temperatures - 300).argmin()
        values = " ".join(f"{value:10.3f}" for value in kappa[-1][at])
        name = "x".join(map(str, mesh))
        say(
            f"mesh {name:>11}: kappa at {result.temperatures[at]:g} K {values}  "
            f"({result.seconds:.1f} s)"
        )
    series = np.array(kappa), np.array(errors)
    fit = extrapolate(meshes.prod(axis=1), series[0], series[1] / NOISE_DEVIATIONS)
    return Convergence(meshes, result.temperatures, *series, np.array(seconds), *fit)


def extrapolate(sizes: Ints, kappa: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """Return κ∞, b and the uncertainty of κ∞, from κ (meshes, ...) with standard errors.

    The uncertainty joins the scatter about the line, or the errors where those are larger,
    with the shift of κ∞ when the coarsest fitted mesh is dropped, which shows curvature.
    """
    sizes, kappa, errors = sizes[-FITTED:], kappa[-FITTED:], errors[-FITTED:]
    design = np.column_stack([np.ones(len(sizes)), -(sizes ** (-1 / 3))])
    solve = np.linalg.pinv(design)
    limit, slope = parameters = np.tensordot(solve, kappa, 1)
    scatter = ((kappa - np.tensordot(design, parameters, 1)) ** 2).sum(axis=0) / (len(sizes) - 2)
    variance = np.tensordot(solve[0] ** 2, np.maximum(scatter, errors**2), 1)
    shift = np.tensordot(np.linalg.pinv(design[1:])[0], kappa[1:], 1) - limit
    return limit, slope, np.sqrt(variance + shift**2)

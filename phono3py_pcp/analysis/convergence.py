"""κ on a series of meshes, extrapolated to an infinite one."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from phono3py import Phono3py

from phono3py_pcp.analysis.extrapolation import FITTED, extrapolate, spacings_of, vacuum_axes
from phono3py_pcp.bridge.convert.harmonic import crystal_of
from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.tensors.arrays import Floats, Ints
from phono3py_pcp.transport.error import NOISE_DEVIATIONS
from phono3py_pcp.workflow.factors import Say, silent
from phono3py_pcp.workflow.job import Job

_FEWEST = 3


@dataclass(frozen=True, eq=False)
class Convergence:
    """What `converge` returns: κ(N) = κ∞ - b N^(-1/3), for N mesh points, in W/(m K).

    For a sheet the power is -1/2. Where the series supports no limit, that is NaN.
    """

    meshes: Ints  # (meshes, 3), coarsest first
    temperatures: Floats
    kappa: Floats  # (meshes, temperatures, 3), the diagonal
    errors: Floats  # like kappa: what each run states, or 0
    seconds: Floats  # (meshes,)
    limit: Floats  # κ∞, (temperatures, 3)
    slope: Floats  # b
    uncertainty: Floats  # of κ∞, about one standard error
    reasons: tuple[tuple[str, ...], ...] = ()  # like limit: why there is none, or ""

    def to_dict(self) -> dict[str, Any]:
        """Return the figures."""
        return dict(vars(self))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw κ against N^(-1/3), with the fitted lines."""
        from phono3py_pcp.analysis.plots import plot_convergence  # matplotlib is slow to import

        plot_convergence(self, spacings_of(self.meshes), FITTED, Path(path))

    def __str__(self) -> str:
        lines = [
            f"kappa (W/m-K) at an infinite mesh, from the {min(FITTED, len(self.meshes))} densest:",
            f"{'T (K)':>8}" + "".join(f"{name:>12}{'':11}" for name in ("xx", "yy", "zz")).rstrip(),
        ]
        for temperature, limits, errors in zip(
            self.temperatures, self.limit, self.uncertainty, strict=True
        ):
            columns = (
                f"{'no limit':>12}{'':11}" if np.isnan(k) else f"{k:12.3f} +- {e:<7.3f}"
                for k, e in zip(limits, errors, strict=True)
            )
            lines.append(f"{temperature:8.1f}" + "".join(columns).rstrip())
        return "\n".join([*lines, *self.describe_missing_limits()])

    def describe_missing_limits(self) -> list[str]:
        """Return one line for each reason why some components have no limit."""
        places: dict[str, dict[str, list[float]]] = {}
        for temperature, row in zip(self.temperatures, self.reasons, strict=False):
            for name, reason in zip(("xx", "yy", "zz"), row, strict=True):
                if reason:
                    places.setdefault(reason, {}).setdefault(name, []).append(temperature)

        def listed(name: str, kelvins: list[float]) -> str:
            span = f"{kelvins[0]:g}" + (f" to {kelvins[-1]:g}" if len(kelvins) > 1 else "")
            return f"{name} ({span} K)"

        return [
            f"No limit for {', '.join(listed(*own) for own in components.items())}: {reason}."
            for reason, components in places.items()
        ]


def converge(
    ph3: Phono3py,
    meshes: Sequence[int | Sequence[int]],
    *,
    temperatures: Sequence[float] = (300.0,),
    **run_options: Any,
) -> Convergence:
    """Compute κ of an attached object on at least three meshes, and extrapolate.

    Args:
        ph3: It is left on the densest mesh.
        meshes: Each is three numbers, or the count along the longest reciprocal axis.
        temperatures: In K.
        **run_options: Go to `run_thermal_conductivity`.

    Returns:
        `kappa` (meshes, temperatures, 3), and `limit` and `uncertainty` (temperatures, 3), in
        W/(m K). A limit that the series does not support is NaN, and a `PCPWarning` says why.

    Example:
        print(pcp.converge(pcp.attach(ph3, "full"), [16, 20, 24, 28]))
    """
    job = Job(ph3, run_options=run_options | {"temperatures": temperatures})
    series = run_series(job, mesh_series(ph3, meshes, None), silent)
    for line in series.describe_missing_limits():
        warnings.warn(line, PCPWarning, stacklevel=2)
    return series


def mesh_series(ph3: Phono3py, meshes: Sequence[int | Sequence[int]], shape: Ints | None) -> Ints:
    """Return the meshes, coarsest first; single numbers take the proportions of `shape`."""
    lengths = np.linalg.norm(np.linalg.inv(ph3.primitive.cell), axis=0) if shape is None else shape
    is_flat = vacuum_axes(crystal_of(ph3.primitive)) if shape is None else np.equal(shape, 1)
    found = set()
    for mesh in meshes:
        if np.shape(mesh) not in ((), (3,)) or np.min(mesh) < 1:
            raise PCPError(f"A mesh is one or three positive numbers, not {mesh}.")
        if np.shape(mesh) == ():
            scaled = np.rint(np.round(np.multiply(mesh, lengths / np.max(lengths)), 6)).clip(min=1)
            mesh = np.where(is_flat, 1, scaled).astype(int).tolist()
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
    is_flat = vacuum_axes(crystal_of(job.ph3.primitive))
    fit = extrapolate(meshes, is_flat, series[0], series[1] / NOISE_DEVIATIONS)
    return Convergence(meshes, result.temperatures, *series, np.array(seconds), **fit._asdict())

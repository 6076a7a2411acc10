"""A whole run: three-phonon rates, four-phonon rates, and the check of both."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from phono3py_pcp.devices import torch_device, uses_torch_kernels
from phono3py_pcp.errors import PCPError
from phono3py_pcp.limits import MOST_SAMPLES
from phono3py_pcp.scattering import effort, four_phonon, kernels4, three_phonon
from phono3py_pcp.scattering.check import CheckResult, check
from phono3py_pcp.scattering.integration import Integration
from phono3py_pcp.scattering.kernels3 import Kernel3
from phono3py_pcp.scattering.mesh import Mesh, is_dense
from phono3py_pcp.scattering.transport import Transport
from phono3py_pcp.scattering.workers import Workers
from phono3py_pcp.tensors.arrays import Bools, Floats, Ints
from phono3py_pcp.tensors.fit_record import check_seed, is_count, is_positive
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel

Samples = int | Literal["all"] | None
_DEFAULT_TRIPLETS = 2**13  # on a dense mesh
# Sampling noise enters the stated error of κ with this many standard errors.
NOISE_DEVIATIONS = 2.0


@dataclass(frozen=True)
class RateSettings:
    """What a user can choose about the rates."""

    tolerance: float | None = 0.01
    sigma4: float | None = None  # THz; None adapts to the mesh
    samples: Samples = None  # four-phonon pairs (q1, q2) a grid point; None until quiet
    samples3: Samples = None  # triplets a grid point; None samples only dense meshes
    seed: int = 0
    device: str | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and not (is_positive(self.tolerance) and self.tolerance < 1):
            raise PCPError(
                "The tolerance is a relative error between 0 and 1 (0.01 is 1 %), not "
                f"{self.tolerance!r}."
            )
        if self.sigma4 is not None and not is_positive(self.sigma4):
            raise PCPError(f"The four-phonon sigma must be positive, not {self.sigma4!r}.")
        for samples in self.samples, self.samples3:
            if samples not in (None, "all") and not is_count(samples, 1, MOST_SAMPLES):
                raise PCPError(f"Samples must be from 1 to {MOST_SAMPLES} or all, not {samples!r}.")
        check_seed(self.seed)

    def triplets_on(self, mesh: Mesh) -> int | None:
        """Return how many triplets to sample, or None for the whole sum."""
        if self.samples3 is None:
            return _DEFAULT_TRIPLETS if is_dense(mesh.size) else None
        return None if self.samples3 == "all" else int(self.samples3)


@dataclass(frozen=True, eq=False)
class Operand:
    """One order of force constants: what the rates come from, and what checks them."""

    working: PCPModel | ForceConstants
    uncompressed: ForceConstants | None = None  # only beside a model

    @property
    def is_compressed(self) -> bool:
        """Whether the rates come from a model."""
        return isinstance(self.working, PCPModel)

    def scaled(self, factor: float) -> Operand:
        """Return both tensors times a number."""
        return Operand(
            self.working.scaled(factor), self.uncompressed and self.uncompressed.scaled(factor)
        )


@dataclass(eq=False)
class Rates:
    """The outcome. Errors of κ are relative, of shape (broadenings, temperatures, 3)."""

    gamma3: Floats  # (3, broadenings, temperatures, grid points, bands), see `three_phonon`
    fourth: effort.Sampled | None = None
    check: CheckResult | None = None
    unchecked: list[str] = field(default_factory=list)  # why the error of κ is not known
    kappa_noise: Floats | None = None  # standard error from sampling
    kappa_correction4: Floats | None = None  # what compressing fc4 would have changed
    kappa_error: Floats | None = None  # the bound: compression and sampling together
    seconds: dict[str, float] = field(default_factory=dict)

    @cached_property
    def is_gamma3_sampled(self) -> bool:
        """Whether any three-phonon rate comes from a sample."""
        return bool(self.gamma3[three_phonon.ERROR].any())

    @property
    def gamma4(self) -> Floats | float:
        """The four-phonon γ, (temperatures, grid points, bands), or 0."""
        return 0.0 if self.fourth is None else self.fourth.gamma

    @property
    def gamma(self) -> Floats:
        """The total γ, (broadenings, temperatures, grid points, bands)."""
        return self.gamma3[: three_phonon.ERROR].sum(axis=0) + self.gamma4


def kernel3(
    tensor: ForceConstants | PCPModel, mesh: Mesh, device: str | None, *, double: bool = False
) -> three_phonon.Kernel:
    """Return the three-phonon kernel for a device; `double` asks numba for float64."""
    if not uses_torch_kernels(device):
        return Kernel3(tensor, mesh, double=double)
    from phono3py_pcp.scattering.torch_kernels import TorchBackend, TorchKernel3

    return TorchKernel3(tensor, mesh, TorchBackend(torch_device(device)))


def kernel4(
    tensor: ForceConstants | PCPModel, mesh: Mesh, levels: kernels4.Levels, device: str | None
) -> four_phonon.Kernel:
    """Return the four-phonon kernel for a device."""
    if not uses_torch_kernels(device):
        return kernels4.Kernel4(tensor, mesh, levels)
    from phono3py_pcp.scattering.torch_kernels import TorchBackend, TorchKernel4

    return TorchKernel4(tensor, mesh, levels, TorchBackend(torch_device(device)))


@dataclass(frozen=True, eq=False)
class Run:
    """The modes to compute, and the means. `transport` is None where they do not give κ."""

    integration: Integration
    grid_points: Ints
    bands: Ints
    transport: Transport | None
    settings: RateSettings
    workers: Workers

    def compute(self, third: Operand, fourth: Operand | None) -> Rates:
        """Return the rates of both orders, checked as far as the settings and the input allow."""
        seconds: dict[str, float] = {}
        with _timed(seconds, "three-phonon"):
            tasks = [(point, tuple(self.bands.tolist())) for point in self.grid_points.tolist()]
            compute = self._three_phonon(third.working)
            found = self.workers.map("Three-phonon rates", compute, tasks, compute.most_tasks)
            rates = Rates(np.stack(found, axis=3), seconds=seconds)
        if fourth is not None:
            with _timed(seconds, "four-phonon"):
                rates.fourth = self._four_phonon(fourth, rates.gamma)
        rates.unchecked = self._obstacles(third, fourth)
        if self.transport is not None:
            self._weigh_noise(rates, self.transport)
            if self.settings.tolerance is not None and third.uncompressed is not None:
                with _timed(seconds, "check"):
                    self._check(rates, third.uncompressed, self.transport, self.settings.tolerance)
                self._weigh_noise(rates, self.transport)
            if not rates.unchecked and rates.kappa_noise is not None:
                bound = 0.0 if rates.check is None else rates.check.bound
                rates.kappa_error = bound + NOISE_DEVIATIONS * rates.kappa_noise
        return rates

    def compression_error(self, third: Operand, gamma4: Floats | float) -> Floats:
        """Estimate the relative error that the model, uncorrected, gives κ."""
        assert self.transport is not None
        with_fc4 = replace(self.transport, other_gamma=self.transport.other_gamma + gamma4)
        found = replace(self, transport=with_fc4).compute(third, None).check
        assert found is not None
        return found.removed + found.estimate

    def _four_phonon(self, fourth: Operand, gamma3: Floats) -> effort.Sampled:
        integration, settings, mesh = self.integration, self.settings, self.integration.mesh
        levels = four_phonon.build_levels(integration, settings.sigma4)
        corrector = None
        if fourth.uncompressed is not None and settings.tolerance is not None:
            corrector = kernel4(fourth.uncompressed, mesh, levels, settings.device)
        kernel = kernel4(fourth.working, mesh, levels, settings.device)
        compute = four_phonon.FourPhonon(kernel, corrector, integration, settings.seed)
        bands, grid_points = tuple(self.bands.tolist()), self.grid_points.tolist()

        def sampler(chosen: Sequence[int], points: Sequence[int], round_: int) -> Floats:
            tasks = [
                (grid_points[i], bands, n, round_) for i, n in zip(chosen, points, strict=True)
            ]
            found = self.workers.map("Four-phonon rates", lambda own: [compute(*own[0])], tasks)
            return np.stack(found, axis=2)

        if settings.samples is None:
            weighed = None if self.transport is None else (self.transport, gamma3)
            found = effort.sample_until_quiet(sampler, len(grid_points), mesh.num_bands, weighed)
        else:
            samples = mesh.size**2 if settings.samples == "all" else int(settings.samples)
            found = effort.sample_fixed(sampler, len(grid_points), samples, mesh.size**2)
        # Noise, and a Gaussian wider than the mode's frequency, can give a negative sum.
        if settings.samples != "all":
            found.rows[: four_phonon.NUM_PARTS] *= found.gamma > 0
        return found

    def _three_phonon(self, tensor: ForceConstants | PCPModel) -> three_phonon.ThreePhonon:
        mesh, settings = self.integration.mesh, self.settings
        kernel = kernel3(tensor, mesh, settings.device)
        return three_phonon.ThreePhonon(
            kernel, self.integration, settings.triplets_on(mesh), settings.seed
        )

    def _obstacles(self, *operands: Operand | None) -> list[str]:
        compressed = [operand for operand in operands if operand and operand.is_compressed]
        if compressed and self.settings.tolerance is None:
            return ["the tolerance is off"]
        if self.transport is None:
            return ["only some grid points or bands are computed, which give no κ"]
        return [
            f"the factors of fc{operand.working.order} come without the tensor they were fitted to"
            for operand in compressed
            if operand.uncompressed is None
        ]

    def _weigh_noise(self, rates: Rates, transport: Transport) -> None:
        gamma, errors = rates.gamma, [rates.gamma3[three_phonon.ERROR]]
        if rates.fourth is not None:
            errors.append(rates.fourth.rows[four_phonon.ERROR])
            correction = rates.fourth.rows[four_phonon.CORRECTION]
            if correction.any():
                rates.kappa_correction4 = transport.responses(gamma, correction).sum(axis=3)
        variance = np.zeros((*gamma.shape[:2], 3))
        for error in filter(np.any, errors):
            variance += (transport.responses(gamma, error) ** 2).sum(axis=3)
        rates.kappa_noise = np.sqrt(variance)

    def _check(
        self, rates: Rates, tensor: ForceConstants, transport: Transport, tolerance: float
    ) -> None:
        mesh, exact = self.integration.mesh, self._three_phonon(tensor)

        def recompute(modes: Bools) -> None:
            rows = np.flatnonzero(modes.any(axis=1))
            tasks = [
                (int(self.grid_points[i]), tuple(np.flatnonzero(modes[i]).tolist())) for i in rows
            ]
            for row, found in zip(rows, self.workers.map("Self-check", exact, tasks), strict=True):
                rates.gamma3[:, :, :, row, modes[row]] = found

        # Sampling noise uses up part of the tolerance, but never most of it.
        noise = 0.0 if rates.kappa_noise is None else float(rates.kappa_noise.max())
        rates.check = check(
            rates.gamma3,
            rates.gamma4,
            recompute,
            transport,
            mesh.frequencies[self.grid_points] * mesh.active[self.grid_points],
            mesh.degenerate_ids[self.grid_points],
            max(tolerance - 1.1 * NOISE_DEVIATIONS * noise, tolerance / 3),
            self.settings.seed,
        )


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - start

"""Fitting a PCP model of any order, at a rank that can grow."""

from __future__ import annotations

import time

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from phono3py_pcp.devices import torch_device
from phono3py_pcp.errors import PCPError
from phono3py_pcp.fitting.losses import LossMeter
from phono3py_pcp.fitting.metric import Metric, build_bases, build_metric
from phono3py_pcp.fitting.objective import Objective
from phono3py_pcp.fitting.solver import descend
from phono3py_pcp.fitting.support import Support, choose_radius, supports_around_atoms
from phono3py_pcp.fitting.target import build_targets
from phono3py_pcp.limits import require_memory
from phono3py_pcp.progress import Progress
from phono3py_pcp.tensors.arrays import unique_rows
from phono3py_pcp.tensors.fit_record import FitSettings, FitStep
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel
from phono3py_pcp.tensors.phonons import PhononSolver

# A fit has converged when this many iterations lower the loss by less than this share.
WINDOW, TOLERANCE = 25, 0.012
_MOST_ITERATIONS = 3000
# Under this squared loss, single precision cannot follow progress by the objective's value.
_RESOLVED = 3e-5
_EXACT = 1e-6  # a squared loss that no rate would feel
_START_DECAY = 1.5  # Å; new modes are random, and fall off from the centre over this length


class Fitter:
    """Holds what is prepared once for a tensor, and the terms fitted so far."""

    def __init__(
        self,
        tensor: ForceConstants,
        phonons: PhononSolver,
        settings: FitSettings,
        *,
        device: str | None = None,
        progress: bool = False,
    ) -> None:
        like = torch.zeros(0, dtype=torch.float32, device=torch_device(device))
        self._tensor, self._settings, self._progress = tensor, settings, progress
        self.radius = settings.cutoff or choose_radius(tensor)
        supports = supports_around_atoms(tensor.crystal, self.radius)
        is_thermal = settings.metric == "thermal"
        _check_memory(supports, tensor.order, None, 0)
        self._metric = build_metric(
            tensor.crystal, tensor.order, self.radius, phonons if is_thermal else None
        )
        _check_memory(supports, tensor.order, self._metric, settings.rank)
        self._meter = LossMeter(tensor, phonons)
        self._scale = getattr(self._meter.norms, settings.metric)
        if not 0 < self._scale < np.inf:
            raise PCPError(f"fc{tensor.order} is zero, or fc2 gives no phonons to weight it with.")
        self._bases = build_bases(
            supports, self._metric, sum_rule=settings.sum_rule, penalty=settings.penalty
        )
        self._targets = build_targets(
            tensor.scaled(1 / self._scale), self._metric, self._bases, like
        )
        dimension = max(target.dimension for target in self._targets)
        self._modes = like.new_zeros(dimension, tensor.order, 0)
        self._counts = [0] * len(supports)
        self._random = np.random.default_rng(settings.seed)
        self._loss = 1.0

    def fit(self, rank: int, tolerance: float = TOLERANCE) -> FitStep:
        """Add terms up to `rank`, and improve all terms until they converge."""
        start = time.perf_counter()
        self._add_terms(rank)
        objective = Objective(self._metric, self._bases, self._targets, self._counts)
        label = f"Fitting fc{self._tensor.order} at rank {rank}"
        # numpy's idle threads would spin on the cores that torch is using.
        one_thread = ThreadpoolController().select(internal_api="openblas").limit(limits=1)
        with one_thread, Progress(label, None, shown=self._progress) as progress:
            iterations = self._converge(objective, tolerance, progress)
        losses = self._meter(self.model())
        self._loss = getattr(losses, self._settings.metric)
        converged = iterations < _MOST_ITERATIONS
        return FitStep(rank, losses, iterations, converged, time.perf_counter() - start)

    def model(self) -> PCPModel:
        """Return the terms with unit modes, in order of falling weight."""
        order = self._tensor.order
        supports = [basis.support for basis in self._bases]
        sites, labels = unique_rows(
            np.vstack([np.column_stack([s.atoms, s.cells]) for s in supports])
        )
        places = np.split(labels, np.cumsum([len(s.atoms) for s in supports]))
        parts = []
        for basis, own, terms in zip(self._bases, places, self._by_support(), strict=False):
            on_support = np.tensordot(basis.modes, terms[: basis.modes.shape[1]].cpu().numpy(), 1)
            part = np.zeros((len(sites), 3, order, terms.shape[2]))
            part[own] = on_support.reshape(len(own), *part.shape[1:])
            parts.append(part)
        modes = np.concatenate(parts, axis=3).transpose(3, 2, 0, 1)
        norms = np.linalg.norm(modes, axis=(2, 3)).clip(min=1e-300)
        weights = self._scale * norms.prod(axis=1)
        by_weight = np.argsort(-weights, kind="stable")
        modes = (modes / norms[:, :, None, None])[by_weight]
        return PCPModel(self._tensor.crystal, sites[:, 0], sites[:, 1:], weights[by_weight], modes)

    def _by_support(self) -> tuple[torch.Tensor, ...]:
        return self._modes.split(self._counts, dim=2)

    def _add_terms(self, rank: int) -> None:
        """Deal new terms out to the supports in turn, small against the error that is left."""
        dimension, order, _ = self._modes.shape
        groups = len(self._bases)
        counts = [rank // groups + (group < rank % groups) for group in range(groups)]
        parts = []
        for basis, old, count in zip(self._bases, self._by_support(), counts, strict=True):
            falloff = np.exp(-np.linalg.norm(basis.support.offsets, axis=1) / _START_DECAY)
            noise = self._random.normal(size=(order, count - old.shape[2], len(basis.modes)))
            new = (noise * np.repeat(falloff, 3)) @ basis.modes
            new *= (0.03 * self._loss) ** (1 / order) / np.linalg.norm(new, axis=2, keepdims=True)
            new = np.pad(new, ((0, 0), (0, 0), (0, dimension - new.shape[2])))
            parts += [old, torch.from_numpy(new).to(old).permute(2, 0, 1)]
        self._modes, self._counts = torch.cat(parts, dim=2).contiguous(), counts

    def _converge(self, objective: Objective, tolerance: float, progress: Progress) -> int:
        """Iterate, and return how often. The loss is measured only now and then."""
        iteration, squared, measured, last_value = 0, np.inf, np.inf, np.inf
        for iteration, (modes, value) in enumerate(descend(objective, self._modes), 1):
            self._modes = modes
            if iteration % WINDOW:
                continue
            gain, last_value, before = last_value - value, value, squared
            squared = squared - gain if iteration > WINDOW else 0.0
            if squared < max(measured / 2, _RESOLVED):
                squared = measured = getattr(self._meter(self.model()), self._settings.metric) ** 2
            if before < _RESOLVED:
                gain = before - squared
            progress.advance(WINDOW, f"loss {np.sqrt(squared):.2%}")
            if gain < 2 * tolerance * squared or squared < _EXACT or iteration >= _MOST_ITERATIONS:
                break
        return iteration


def _check_memory(supports: list[Support], order: int, metric: Metric | None, rank: object) -> None:
    """Count the dense tensors on the supports and the correlations between all modes."""
    dense = [float(3 * len(support.atoms)) ** order for support in supports]
    numbers = sum(dense) + 2 * max(dense)
    if metric is not None:
        numbers += 12 * metric.roots[..., 0].size * sum(3 * len(s.atoms) for s in supports)
        numbers += 5 * len(metric.half) * (order * rank) ** 2 if isinstance(rank, int) else 0
    require_memory(4 * numbers, f"The fit of fc{order}", "Lower the rank or the support radius.")

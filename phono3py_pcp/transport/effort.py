"""How many four-phonon samples each grid point gets."""

from __future__ import annotations

import warnings

import numpy as np

from phono3py_pcp.errors import PCPWarning
from phono3py_pcp.scattering.linewidths import Linewidths
from phono3py_pcp.scattering.sampled.quartet_rates import REPLICAS
from phono3py_pcp.tensors.arrays import Floats
from phono3py_pcp.transport.evaluation import Evaluator
from phono3py_pcp.transport.rta import Transport

# Standard errors that the default effort aims to stay under.
KAPPA_NOISE, MEDIAN_NOISE = 0.003, 0.05
_MOST_ROUNDS = 6
_MOST_GROWTH = 16  # in one round; a noise estimate from few samples is itself noisy
_MARGIN = 1.15
_PILOT_COMBINATIONS = 2**17  # band combinations a grid point in the first round


def sample_to_noise_targets(evaluate: Evaluator, other_gamma: Floats) -> Linewidths:
    """Add independent rounds until the noise of κ and of the median mode is low enough.

    `other_gamma` is that of the lower orders, which dilutes the noise in κ.
    """
    calculation = evaluate.calculation
    first = _PILOT_COMBINATIONS // calculation.integration.mesh.num_bands**4
    found = evaluate(int(np.clip(first, REPLICAS, 4 * REPLICAS)))
    for draw in range(1, _MOST_ROUNDS + 1):
        wanted = _wanted_samples(found, calculation.transport, other_gamma)
        extra = REPLICAS * np.ceil((wanted[:, None] - found.samples) / REPLICAS).astype(int)
        if not (extra > 0).any():
            break
        if draw == _MOST_ROUNDS:
            warnings.warn(
                "The four-phonon noise stays above its target; see the stated errors. "
                "--pcp-samples sets the effort.",
                PCPWarning,
                stacklevel=2,
            )
            break
        found = found.pooled(evaluate(extra, extra > 0, draw))
    return found


def _wanted_samples(found: Linewidths, transport: Transport | None, other_gamma: Floats) -> Floats:
    """Return the samples with which each grid point would meet both targets."""
    samples = found.samples[:, 0]
    wanted = samples.astype(float)
    if (noise := found.median_noise) > MEDIAN_NOISE:
        wanted *= _MARGIN * (noise / MEDIAN_NOISE) ** 2
    if transport is not None:
        noises = transport.responses(other_gamma + found.gamma.clip(min=0), found.error)
        noises = noises.reshape(-1, len(wanted))
        for row in noises[np.linalg.norm(noises, axis=1) > KAPPA_NOISE]:
            # Neyman's allocation: samples in proportion to the noise of a single one.
            single = np.abs(row) * np.sqrt(samples)
            wanted = np.maximum(wanted, _MARGIN * single * single.sum() / KAPPA_NOISE**2)
    return np.minimum(wanted, _MOST_GROWTH * samples)

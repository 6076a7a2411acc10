"""How many four-phonon samples each grid point gets."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from phono3py_pcp.errors import PCPWarning
from phono3py_pcp.scattering.four_phonon import ERROR, NUM_PARTS, REPLICAS
from phono3py_pcp.scattering.transport import Transport
from phono3py_pcp.tensors.arrays import Floats, Ints

# Standard errors that the default effort aims to stay under.
KAPPA_NOISE, MEDIAN_NOISE = 0.003, 0.05
_MOST_ROUNDS = 6
_MOST_GROWTH = 16  # in one round; a noise estimate from few samples is itself noisy
_MARGIN = 1.15
_PILOT_COMBINATIONS = 2**17  # band combinations a grid point in the first round

# (indices of grid points, points of each replica, round) -> (8, temperatures, those, bands)
Sampler = Callable[[Sequence[int], Sequence[int], int], Floats]


@dataclass(frozen=True, eq=False)
class Sampled:
    """γ4 in the rows of `four_phonon`, (8, temperatures, grid points, bands)."""

    rows: Floats
    samples: Ints  # (grid points,), pairs (q1, q2); 0 where the sum is exact

    @property
    def gamma(self) -> Floats:
        """The total, (temperatures, grid points, bands)."""
        return self.rows[:NUM_PARTS].sum(axis=0)

    @property
    def parts(self) -> Floats:
        """The terms of γ, (normal or Umklapp, channels, temperatures, grid points, bands)."""
        return self.rows[:NUM_PARTS].reshape(2, -1, *self.rows.shape[1:])

    @property
    def median_noise(self) -> float:
        """The median of the relative standard errors."""
        gamma = self.gamma
        noise = self.rows[ERROR][gamma != 0] / np.abs(gamma[gamma != 0])
        return float(np.median(noise)) if len(noise) else 0.0


def sample_fixed(sampler: Sampler, num_points: int, samples: int, num_pairs: int) -> Sampled:
    """Give each grid point at least `samples` pairs, or the exact sum where it has no more."""
    points = 0 if samples >= num_pairs else -(-samples // REPLICAS)
    rows = sampler(range(num_points), [points] * num_points, 0)
    return Sampled(rows, np.full(num_points, points * REPLICAS))


def sample_until_quiet(
    sampler: Sampler, num_points: int, num_bands: int, weighed: tuple[Transport, Floats] | None
) -> Sampled:
    """Add independent rounds until the noise of κ and of the median mode is low enough.

    `weighed` holds what κ depends on besides γ4: the transport and γ3.
    """
    first = max(REPLICAS, _PILOT_COMBINATIONS // num_bands**4)
    found = sample_fixed(sampler, num_points, min(first, 4 * REPLICAS), 2**62)
    for round_ in range(1, _MOST_ROUNDS + 1):
        wanted = _wanted_samples(found, weighed)
        extra = np.ceil((wanted - found.samples) / REPLICAS).astype(int)
        chosen = np.flatnonzero(extra > 0)
        if not len(chosen):
            break
        if round_ == _MOST_ROUNDS:
            warnings.warn(
                "The four-phonon noise stays above its target; see the stated errors. "
                "--pcp-samples sets the effort.",
                PCPWarning,
                stacklevel=2,
            )
            break
        new = sampler(chosen.tolist(), extra[chosen].tolist(), round_)
        samples = found.samples + REPLICAS * extra.clip(min=0)
        old_share = (found.samples / samples)[chosen, None]
        old, new = found.rows[:, :, chosen] * old_share, new * (1 - old_share)
        found.rows[:, :, chosen] = old + new
        found.rows[ERROR][:, chosen] = np.hypot(old[ERROR], new[ERROR])
        found = Sampled(found.rows, samples)
    return found


def _wanted_samples(found: Sampled, weighed: tuple[Transport, Floats] | None) -> Floats:
    """Return the samples with which each grid point would meet both targets."""
    wanted = found.samples.astype(float)
    if (noise := found.median_noise) > MEDIAN_NOISE:
        wanted *= _MARGIN * (noise / MEDIAN_NOISE) ** 2
    if weighed is not None:
        transport, gamma3 = weighed
        noises = transport.responses(gamma3 + found.gamma.clip(min=0), found.rows[ERROR])
        noises = noises.reshape(-1, len(wanted))
        for row in noises[np.linalg.norm(noises, axis=1) > KAPPA_NOISE]:
            # Neyman's allocation: samples in proportion to the noise of a single one.
            single = np.abs(row) * np.sqrt(found.samples)
            wanted = np.maximum(wanted, _MARGIN * single * single.sum() / KAPPA_NOISE**2)
    return np.minimum(wanted, _MOST_GROWTH * found.samples)

"""The paper's claims on one material: κ, rates and losses at its ranks, and at others."""

from pathlib import Path

import numpy as np
from common import FC4, conductivity, factors, load
from paper_page import LEAST_COMPRESSION, MOST_LOSS, PUBLISHED, RANKS3, RANKS4, SETTINGS

import phono3py_pcp as pcp

PROCESSES = 5e4  # sampled for each mode and order; every rank sees the same ones
FEWEST_TUPLES = 32
THZ_PER_MEV = 0.241799
PENALTY = 0.3
SOURCES = {3: None, 4: FC4}
RANK_STEPS_UP, RANK_STEPS_DOWN = (4 / 3, 2, 8 / 3), (2 / 3, 1 / 2)


class Experiment:
    """A material at the paper's mesh and Gaussian. Each order's rates are computed apart."""

    def __init__(self, name: str, third: pcp.Factors, fourth: pcp.Factors) -> None:
        self._ph3, (_, size, smearing, _) = load(f"paper/{name}"), SETTINGS[name]
        bands, self._mesh = 3 * len(self._ph3.primitive), [size] * 3
        self._ph3.sigmas = [smearing * THZ_PER_MEV / np.sqrt(2)]
        self._triplets = int(PROCESSES / bands**2)
        self._quartets = {"sigma4": self._ph3.sigmas[0], "samples": int(PROCESSES / bands**3) + 1}
        if FEWEST_TUPLES * bands**3 > PROCESSES:  # a fixed effort takes every band of each tuple
            self._triplets, self._quartets["samples"] = "all", None
        self.exact, self._known = (third.source, fourth.source), {}
        result = self._run(third, fourth)
        self._heat = result.gv_by_gv[..., :3] * result.mode_heat_capacities[0, :, :, None]
        self._heat *= result.kappa_settings.conversion_factor / 2 / size**3
        self._boundary = result._gamma_boundary + 1e-300

    def _run(self, third, fourth):
        """Keep the rates of one or both orders; a run needs some third order."""
        options = {
            "samples3": self._triplets if third or self._triplets == "all" else FEWEST_TUPLES
        }
        options |= {"fc4": fourth, **self._quartets} if fourth else {}
        pcp.attach(self._ph3, third or "full", tolerance=None, **options)
        result = conductivity(self._ph3, self._mesh)[0]
        for own in filter(None, (third, fourth)):
            self._known[own] = result.pcp.linewidths[own.order].gamma[0, 0]
        return result

    def gamma(self, third, fourth) -> np.ndarray:
        """Return the sum of the rates of factors or uncompressed tensors; `fourth` may be None."""
        missing = [None if own in self._known else own for own in (third, fourth)]
        if any(missing):
            self._run(*missing)
        return self._known[third] + self._known.get(fourth, 0)

    def kappa(self, third, fourth) -> np.ndarray:
        """Return the diagonal of κ."""
        total = self.gamma(third, fourth) + self._boundary
        return (self._heat / total[..., None]).sum(axis=(0, 1))

    def claims(self, pair: list[pcp.Factors]) -> dict:
        """Return the figures of the claims for the factors of both orders."""
        exact, errors = self.gamma(*self.exact), self.kappa(*pair) / self.kappa(*self.exact) - 1
        return {
            "ranks": [found.rank for found in pair],
            "error": max(errors, key=abs),
            "r_squared": 1 - np.mean((self.gamma(*pair) - exact) ** 2) / exact.var(),
            "losses": [found.losses.frobenius for found in pair],
            "compression": [found.compression_factor for found in pair],
        }


def nearest_to_meet_loss(ph3, start: pcp.Factors) -> pcp.Factors:
    """Step the rank up while the loss is too high, or down while the compression is too low."""
    found = start
    for step in RANK_STEPS_UP if start.losses.frobenius > MOST_LOSS else RANK_STEPS_DOWN:
        if found.losses.frobenius <= MOST_LOSS and found.compression_factor >= LEAST_COMPRESSION:
            break
        found = factors(ph3, round(step * start.rank), SOURCES[start.order], penalty=PENALTY)
    return found


def measure(name: str) -> dict:
    """Return the figures of one material, and store its rates for the picture."""
    ph3, ranks = load(f"paper/{name}"), {3: SETTINGS[name][0], 4: 48}
    default, pair = (
        [factors(ph3, rank, SOURCES[order], **options) for order, rank in ranks.items()]
        for options in ({}, {"penalty": PENALTY})
    )
    experiment, (third, fourth) = Experiment(name, *pair), pair
    np.save(Path("rates.npy"), [experiment.gamma(*experiment.exact), experiment.gamma(*pair)])
    figures = {
        "paper_ranks": experiment.claims(pair),
        "default_fit": experiment.claims(default),
        "other_ranks": experiment.claims([nearest_to_meet_loss(ph3, found) for found in pair]),
        "uncompressed": experiment.kappa(*experiment.exact).mean(),
        "three_phonon": experiment.kappa(experiment.exact[0], None).mean(),
        "entries": pair[0].num_nonzero,
    }
    if name in PUBLISHED:
        thirds, fourths = (
            [factors(ph3, rank, SOURCES[order], penalty=PENALTY) for rank in own]
            for order, own in ((3, RANKS3), (4, RANKS4))
        )
        figures["by_rank3"] = [experiment.kappa(model, fourth).mean() for model in thirds]
        figures["by_rank4"] = [experiment.kappa(third, model).mean() for model in fourths]
    return figures

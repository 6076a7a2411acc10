"""The paper's claims on one material: κ, rates and losses at its ranks, and at others."""

from pathlib import Path

import numpy as np
from common import FC4, conductivity, factors, kappa_errors, load
from paper_page import LEAST_COMPRESSION, MOST_LOSS, PUBLISHED, RANKS3, RANKS4, SETTINGS

import phono3py_pcp as pcp
from phono3py_pcp.analysis.comparison import RateErrors, largest
from phono3py_pcp.bridge.convert.harmonic import phonon_solver
from phono3py_pcp.compression.fitter import Fitter
from phono3py_pcp.devices import torch_device
from phono3py_pcp.parallel.communicator import Communicator
from phono3py_pcp.parallel.workers import Workers
from phono3py_pcp.scattering.coupling import Coupling
from phono3py_pcp.transport.evaluation import Evaluator
from phono3py_pcp.transport.plan import make_plan
from phono3py_pcp.transport.rates import rates_of

PROCESSES = 5e4  # sampled for each mode and order; every rank sees the same ones
THZ_PER_MEV = 0.241799
PENALTY = 0.3
SOURCES = {3: None, 4: FC4}
RANK_STEPS_UP, RANK_STEPS_DOWN = (4 / 3, 2, 8 / 3), (2 / 3, 1 / 2)


class Experiment:
    """A material at the paper's mesh and Gaussian. Each order's rates are computed apart."""

    def __init__(self, name: str, third: pcp.Factors, fourth: pcp.Factors) -> None:
        ph3, (_, mesh, smearing, _) = load(f"paper/{name}"), SETTINGS[name]
        bands, sigma = 3 * len(ph3.primitive), smearing * THZ_PER_MEV / np.sqrt(2)
        sampling = {
            "sigma4": sigma,
            "samples": int(PROCESSES / bands**3) + 1,
            "samples3": int(PROCESSES / bands**2),
        }
        ph3.sigmas = [sigma]
        pcp.attach(ph3, third, fc4=fourth, tolerance=None, **sampling)
        result, self.seconds = conductivity(ph3, [mesh] * 3)
        self._report = result.pcp
        gamma4 = result.pcp.gamma_4ph[0]
        self._known = {third.model: result.gamma[0, 0] - gamma4, fourth.model: gamma4}
        self._heat = result.gv_by_gv[..., :3] * result.mode_heat_capacities[0, :, :, None]
        self._heat *= result.kappa_settings.conversion_factor / 2 / mesh**3
        self._boundary, self.exact = result._gamma_boundary + 1e-300, (third.source, fourth.source)

    def gamma(self, *tensors) -> np.ndarray:
        """Return the sum of the rates of models or uncompressed tensors."""
        for tensor in (tensor for tensor in tensors if tensor not in self._known):
            calculation, settings = self._report.calculation, self._report.settings
            couplings = {tensor.order: Coupling(tensor)}
            samples = make_plan(couplings, calculation, settings).samples[tensor.order]
            rates = rates_of(Coupling(tensor), calculation.integration, settings, samples)
            found = Evaluator(rates, calculation, Workers(Communicator()), "")(samples)
            self._known[tensor] = (found if tensor.order == 3 else found.without_negatives()).gamma[
                0, 0
            ]
        return sum(self._known[tensor] for tensor in tensors)

    def kappa(self, *tensors) -> np.ndarray:
        """Return the diagonal of κ."""
        return (self._heat / (self.gamma(*tensors) + self._boundary)[..., None]).sum(axis=(0, 1))

    def claims(self, pair: list[pcp.Factors]) -> dict:
        """Return the figures of the claims for the factors of both orders."""
        models = [found.model for found in pair]
        return {
            "ranks": [found.rank for found in pair],
            "error": largest(kappa_errors(self.kappa(*models), self.kappa(*self.exact))),
            "r_squared": RateErrors.between(self.gamma(*self.exact), self.gamma(*models)).r_squared,
            "losses": [found.losses.frobenius for found in pair],
            "compression": [found.compression_factor for found in pair],
        }


def grown_models(ph3, top: pcp.Factors, ranks) -> list:
    """Return the models at lower ranks, each grown from the last, and then `top`."""
    fitter, models = (
        Fitter(top.source, phonon_solver(ph3), top.settings, device=torch_device(None)),
        [],
    )
    for rank in ranks[:-1]:
        fitter.fit(rank, 0.03)
        models.append(fitter.model())
    return [*models, top.model]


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
    experiment, (third, fourth) = Experiment(name, *pair), (found.model for found in pair)
    np.save(
        Path("rates.npy"), [experiment.gamma(*experiment.exact), experiment.gamma(third, fourth)]
    )
    figures = {
        "paper_ranks": experiment.claims(pair),
        "default_fit": experiment.claims(default),
        "other_ranks": experiment.claims([nearest_to_meet_loss(ph3, found) for found in pair]),
        "uncompressed": experiment.kappa(*experiment.exact).mean(),
        "three_phonon": experiment.kappa(experiment.exact[0]).mean(),
        "entries": pair[0].num_nonzero,
        "seconds": experiment.seconds,
    }
    if name in PUBLISHED:
        thirds, fourths = grown_models(ph3, pair[0], RANKS3), grown_models(ph3, pair[1], RANKS4)
        figures["by_rank3"] = [experiment.kappa(model, fourth).mean() for model in thirds]
        figures["by_rank4"] = [experiment.kappa(third, model).mean() for model in fourths]
    return figures

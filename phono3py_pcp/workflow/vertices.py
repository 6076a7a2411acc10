"""The vertex of each order in a run: choosing it, building its rates, and saying so."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from phono3py_pcp.parallel.workers import Workers
from phono3py_pcp.scattering.coupling import Coupling
from phono3py_pcp.scattering.linewidths import WHOLE_SUM
from phono3py_pcp.scattering.sampled.rates import SampledRates
from phono3py_pcp.tensors.arrays import Bools, Ints
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.transport.calculation import Calculation
from phono3py_pcp.transport.evaluation import NUMERALS, Evaluator
from phono3py_pcp.transport.plan import Plan, fit_cycles, planned_rank
from phono3py_pcp.transport.rates import rates_of, uncompressed_twin
from phono3py_pcp.workflow.inputs import Inputs, coupling_of

_CYCLES_A_SECOND = 3e9  # of one thread; only for telling the user
_LONG = 60.0  # seconds


class Vertices:
    """Holds the factors and the rates by order. `log` has the choices, with their reasons."""

    def __init__(
        self,
        inputs: Inputs,
        couplings: Mapping[int, Coupling],
        calculation: Calculation,
        plan: Plan,
        workers: Workers,
    ) -> None:
        self._inputs, self._couplings, self._calculation = inputs, dict(couplings), calculation
        self._plan, self._workers, self._evaluators = plan, workers, dict[int, Evaluator]()
        self.factors, self.log = inputs.factors, list[str]()

    def evaluator(self, order: int) -> Evaluator:
        """Return what computes the linewidths of one order."""
        if order not in self._evaluators:
            coupling, integration = self._couplings[order], self._calculation.integration
            rates = rates_of(
                coupling, integration, self._inputs.settings, self._plan.samples[order]
            )
            stage = f"{_name(order)} rates" + " of the model" * (
                coupling.is_compressed and order > 3
            )
            self._evaluators[order] = Evaluator(rates, self._calculation, self._workers, stage)
        return self._evaluators[order]

    def sampled_rates(self) -> dict[int, SampledRates]:
        """Return the rates of the orders above the third."""
        rates = {order: self.evaluator(order).rates for order in self._couplings if order > 3}
        return {order: own for order, own in rates.items() if isinstance(own, SampledRates)}

    def uncompressed_twin(self) -> Evaluator:
        """Return what recomputes a model's three-phonon linewidths on the same processes."""
        tensor, settings = self._couplings[3].uncompressed, self._inputs.settings
        assert tensor is not None
        rates = uncompressed_twin(self.evaluator(3).rates, tensor, self._calculation, settings)
        return Evaluator(rates, self._calculation, self._workers, "Self-check")

    def choose(self, order: int, cycles: float) -> bool:
        """Compress an order of rank `auto` if that ends the run sooner; tell whether it was done.

        `cycles` is the work that the uncompressed rates would take.
        """
        tensor, rates = self._inputs.tensors[order], self.evaluator(order).rates
        if order not in self._inputs.open_ranks or not isinstance(tensor, ForceConstants):
            return False
        if order == 3 or not isinstance(rates, SampledRates):
            self._say("fc3 stays uncompressed: at this order a fit takes longer than it saves.")
            return False
        saved = cycles * (1 - rates.share_left_by_model(planned_rank(tensor)))
        fit = fit_cycles(tensor)
        reason = (
            f"a model would save {self._duration(saved)}, and its fit takes {self._duration(fit)}"
        )
        if saved <= fit:
            reason = reason if saved > 0 else "a model would be no faster"
            self._say(f"fc{order} stays uncompressed: {reason}.")
            return False
        self._say(f"fc{order} is compressed: {reason}.")
        self.factors[order] = factors = self._inputs.rough_fit(order)
        self._couplings[order] = coupling_of(factors, self._calculation)
        del self._evaluators[order]
        return True

    def announce(
        self, cycles: Mapping[int, float], planned: Mapping[int, tuple[Ints, Bools]] | None = None
    ) -> None:
        """Say what effort some orders get, and at once if that will take long."""
        for order in cycles:
            if planned is not None:
                self._say(_describe(order, *planned[order]))
            elif order == 3 and self._inputs.settings.samples3 == "auto":
                self._say("Three-phonon rates take the whole sum: a sample would gain nothing.")
        if (total := sum(cycles.values())) / self._workers.count > _LONG * _CYCLES_A_SECOND:
            self._say(
                f"These rates will take {self._duration(total)}. A wider --pcp-tolerance with "
                "--pcp-rank auto, or more cores, shortens that."
            )

    def _duration(self, cycles: float) -> str:
        seconds = cycles / _CYCLES_A_SECOND / self._workers.count
        unit, name = next(
            u
            for u in ((3600, "hours"), (60, "minutes"), (1, "s"))
            if seconds >= 2 * u[0] or u[0] == 1
        )
        return f"about {seconds / unit:.0f} {name}" if seconds >= 1 else "under 1 s"

    def _say(self, line: str) -> None:
        self.log.append(line)
        if self._calculation.is_verbose:
            print(f"Plan: {line}", flush=True)


def _name(order: int) -> str:
    return f"{NUMERALS[order].capitalize()}-phonon"


def _describe(order: int, samples: Ints, modes: Bools) -> str:
    drawn = samples[modes & (samples != WHOLE_SUM)]
    if not len(drawn):
        return f"{_name(order)} rates take the whole sum, which is faster than a sample."
    whole = f", and {samples.size - len(drawn)} modes the whole sum" * (len(drawn) < samples.size)
    return (
        f"{_name(order)} rates are sampled: the median mode takes {np.median(drawn):.0f} tuples of "
        f"wave vectors, the most is {drawn.max()}{whole}."
    )

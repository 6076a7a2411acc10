"""One run, from top to bottom. The command and the Python API both end up in `run`."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from phono3py_pcp.errors import PCPWarning
from phono3py_pcp.scattering.coupling import Coupling
from phono3py_pcp.scattering.linewidths import Linewidths
from phono3py_pcp.transport import error
from phono3py_pcp.transport.calculation import Calculation
from phono3py_pcp.transport.check import CheckResult, check
from phono3py_pcp.transport.effort import sample_to_noise_targets
from phono3py_pcp.transport.evaluation import NUMERALS, Evaluator
from phono3py_pcp.transport.plan import planned_samples
from phono3py_pcp.transport.rates import rates_of, uncompressed_twin
from phono3py_pcp.workflow.inputs import Inputs, coupling_of
from phono3py_pcp.workflow.report import Report
from phono3py_pcp.workflow.sharing import workers_for


def run(inputs: Inputs, calculation: Calculation) -> Report:
    """Return the linewidths of every order for phono3py's calculation, and the error of κ."""
    settings, transport, seconds = inputs.settings, calculation.transport, dict[str, float]()

    # Read: the tensors of each order, in the cell and on the scale of the phonons.
    crystal = calculation.integration.mesh.crystal
    couplings = {
        order: coupling_of(found, crystal).scaled(calculation.potential_scale)
        for order, found in inputs.tensors.items()
    }
    workers = workers_for(inputs, couplings, calculation)

    # Plan: the samples of each order, and whether a model of fc3 can be checked.
    samples = {order: planned_samples(order, calculation, settings) for order in couplings}
    unchecked = _obstacles(couplings, calculation, settings.tolerance)
    reference = couplings[3].uncompressed if transport and settings.tolerance else None

    # Rates. The direct solution makes its own from |V|², and needs these only to go with others.
    evaluators, linewidths = {}, dict[int, Linewidths]()
    if not calculation.is_direct or len(couplings) > 1 or reference:
        for order, coupling in couplings.items():
            with _timed(seconds, f"{NUMERALS[order]}-phonon"):
                rates = rates_of(coupling, calculation.integration, settings)
                evaluators[order] = evaluate = Evaluator(rates, calculation, workers)
                if (count := samples[order]) is None:
                    found = sample_to_noise_targets(evaluate, error.total_gamma(linewidths))
                else:
                    found = evaluate(count)
                is_kept = order == 3 or settings.samples == "all"
                linewidths[order] = found if is_kept else found.without_negatives()

    # Check: recompute the modes that matter with the uncompressed fc3.
    checked = None
    if reference:
        with _timed(seconds, "check"):
            rates = uncompressed_twin(evaluators[3].rates, reference, calculation, settings)
            exact = Evaluator(rates, calculation, workers, "Self-check")
            checked = _check(linewidths, exact, samples[3] or 0, inputs)

    # Report.
    report = Report(inputs.factors, settings, calculation, seconds, unchecked, workers.checkpoint)
    if calculation.is_direct:
        return _of_direct_solution(report, linewidths, checked)
    if checked is not None:
        linewidths[3] = checked.linewidths
    if unchecked and settings.tolerance is not None and not calculation.is_verbose:
        message = f"The error of kappa was not checked: {'; '.join(unchecked)}."
        warnings.warn(message, PCPWarning, stacklevel=2)
    return report.with_linewidths(linewidths, checked)


def _obstacles(
    couplings: Mapping[int, Coupling], calculation: Calculation, tolerance: float | None
) -> list[str]:
    """Return the reasons why the error of κ cannot be known."""
    compressed = {n: own for n, own in couplings.items() if own.is_compressed}
    if calculation.is_direct:
        is_exact = not compressed and len(couplings) == 1
        return [] if is_exact else ["the self-check covers the RTA, not the direct solution"]
    if compressed and tolerance is None:
        return ["the tolerance is off"]
    if calculation.transport is None:
        return ["only some grid points or bands are computed, which give no κ"]
    return [
        f"the factors of fc{order} come without the tensor they were fitted to"
        for order, own in compressed.items()
        if own.uncompressed is None
    ]


def _check(
    linewidths: Mapping[int, Linewidths], exact: Evaluator, samples: int, inputs: Inputs
) -> CheckResult:
    calculation, tolerance = exact.calculation, inputs.settings.tolerance
    assert calculation.transport is not None and tolerance is not None
    if not calculation.is_direct:  # sampling noise uses up part of the tolerance, never most of it
        noise = error.sampling_error(calculation.transport, linewidths).max()
        tolerance = max(tolerance - 1.1 * error.NOISE_DEVIATIONS * noise, tolerance / 3)
    return check(
        linewidths[3],
        error.total_gamma({n: own for n, own in linewidths.items() if n > 3}),
        lambda modes: exact(samples, modes),
        calculation,
        tolerance,
        inputs.settings.seed,
    )


def _of_direct_solution(
    report: Report, linewidths: Mapping[int, Linewidths], checked: CheckResult | None
) -> Report:
    """Leave the collision matrix on one vertex: mixing two would break its conservation laws.

    The RTA on the same vertex then tells how far off it is, without correcting it.
    """
    if len(linewidths) > 1:
        report = report.with_linewidths(linewidths, None)
    if not report.unchecked:
        return replace(report, kappa_error=np.zeros(report.shape))
    if checked is None:
        return report
    rta_error = checked.removed + checked.estimate
    if (worst := np.abs(rta_error).max()) > (report.settings.tolerance or 0):
        warnings.warn(
            f"The direct solution is not corrected, and in the RTA this vertex is off by "
            f"{worst:.1%}. Raise the rank, or use --pcp-rank full.",
            PCPWarning,
            stacklevel=2,
        )
    return replace(report, kappa_rta_error=rta_error)


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0) + time.perf_counter() - start

"""The pictures of `compare`, `converge` and `inspect`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from phono3py_pcp.figures.saving import literal, save
from phono3py_pcp.tensors.arrays import Floats, Ints

_MOST_TEMPERATURES = 3
_BOND = 1.2  # times the shortest distance
_ARROW = 2.2  # Å, for the largest displacement of a mode


def plot_comparison(comparison: Any, errors: list[float], path: Path) -> None:
    """Draw the three panels of a `Comparison`, with the largest error of κ of each entry."""
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    parity, spectrum, by_rank = figure.subplots(1, 3)
    reference, at = comparison.reference, comparison.shown
    counted = reference.gamma[at] > 1e-9 * reference.gamma[at].max()
    frequencies, expected = reference.frequencies[counted], reference.gamma[at][counted]
    baseline = literal(comparison.baseline)
    spectrum.plot(
        frequencies, expected, "o", ms=5, mfc="none", color="0.3", mew=0.5, label=baseline
    )
    parity.axline((1, 1), (2, 2), color="0.3", lw=0.7)
    for entry in comparison.entries:
        found, label = entry.result.gamma[at][counted], literal(entry.label)
        parity.plot(expected, found, ".", ms=3, label=f"{label}, R² = {entry.rates.r_squared:.5f}")
        spectrum.plot(frequencies, found, ".", ms=3, label=label)
    title = f"Rates at {reference.temperatures[at]:g} K"
    parity.set(
        xscale="log", yscale="log", xlabel=f"γ of {baseline} (THz)", ylabel="γ (THz)", title=title
    )
    if len(expected):
        span = expected.min() / 2, expected.max() * 2
        parity.set(xlim=span, ylim=span)
    spectrum.set(yscale="log", xlabel="frequency (THz)", ylabel="γ (THz)", title=title)

    places = np.arange(len(comparison.entries))
    by_rank.axhline(0, color="0.3", lw=0.7)
    by_rank.plot(places, 100 * np.array(errors), "o-", label="measured")
    stated = [e.result.stated_error for e in comparison.entries]
    bounds = np.array([np.nan if error is None else 100 * error.max() for error in stated])
    if np.isfinite(bounds).any():
        by_rank.errorbar(
            places, 0 * places, bounds, fmt="none", color="C3", capsize=6, label="stated bound"
        )
    by_rank.set_xticks(
        places, [literal(e.label) for e in comparison.entries], rotation=20, ha="right"
    )
    by_rank.set(ylabel="largest error of κ (%)", title="Error of κ", xlim=(-0.5, len(places) - 0.5))
    for axes in parity, spectrum, by_rank:
        axes.legend(fontsize=8)
    save(figure, path)


def plot_convergence(series: Any, spacings: Floats, fitted: int, path: Path) -> None:
    """Draw a `Convergence` at a few temperatures; equal components are drawn once."""
    warm = np.flatnonzero(series.temperatures > 0)
    if len(warm) > _MOST_TEMPERATURES:
        warm = np.unique([np.abs(series.temperatures - t).argmin() for t in (100, 300, 1000)])
    figure = Figure(figsize=(5 * max(len(warm), 1), 4.2), layout="constrained")
    ends = np.array([0, spacings[-fitted:][0]])
    for panel, at in enumerate(warm, 1):
        axes = figure.add_subplot(1, len(warm), panel)
        for axis, name in enumerate(("xx", "yy", "zz")):
            values, limit, color = series.kappa[:, at, axis], series.limit[at, axis], f"C{axis}"
            if any(np.allclose(values, series.kappa[:, at, other]) for other in range(axis)):
                continue
            error = series.uncertainty[at, axis]
            label = f"{name}: no limit" if np.isnan(limit) else ""
            errors = series.errors[:, at, axis]
            axes.errorbar(spacings, values, errors, fmt="o", color=color, label=label)
            if label:
                continue
            axes.plot(ends, limit - series.slope[at, axis] * ends, "--", color=color)
            label = f"{name}: κ∞ = {limit:.4g} ± {error:.2g}"
            axes.errorbar(0, limit, error, fmt="s", color=color, capsize=4, label=label)
        axes.set(
            xlabel="spacing of the mesh, 1/n",
            ylabel="κ (W/(m K))",
            title=f"{series.temperatures[at]:g} K",
        )
        axes.legend()
    save(figure, path)


def plot_inspection(inspection: Any, path: Path, terms: int, panels: bool) -> None:
    """Draw the figures of an `Inspection`, and below them a row of vectors for each term."""
    heights = [3.8] * panels + [3.2] * terms
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    rows = list(figure.subfigures(len(heights), 1, False, height_ratios=heights).flat)
    order = inspection.factors.order
    if panels:
        weights, losses, symmetry = rows.pop(0).subplots(1, 3)
        weights.semilogy(np.arange(1, len(inspection.weights) + 1), inspection.weights, "o", ms=4)
        weights.set(xlabel="term", ylabel=f"λ (eV/Å$^{order}$)", title="Weights")
        _draw_losses(losses, inspection)
        symmetry.plot(inspection.symbols, 100 * inspection.symmetry_losses, "o", ms=4, alpha=0.6)
        symmetry.set(xlabel="kind of operation", ylabel="symmetry loss (%)", title="Space group")
    for index, row in enumerate(rows):
        numbers, positions, modes = inspection.term(index)
        for place, mode in enumerate(modes, 1):
            axes = row.add_subplot(1, order, place, projection="3d")
            _draw_mode(axes, numbers, positions, mode)
            axes.set_title(
                f"term {index + 1} (λ = {inspection.weights[index]:.3g}), mode {place}", fontsize=10
            )
    save(figure, path)


def _draw_losses(axes: Any, inspection: Any) -> None:
    factors, base = inspection.factors, inspection.baselines
    steps = factors.history if base is None else base.curve
    x = [factors.num_nonzero / step.rank for step in steps]
    axes.loglog(x, [100 * step.losses.frobenius for step in steps], "o-", label="PCP, Frobenius")
    axes.loglog(x, [100 * step.losses.thermal for step in steps], "s--", label="PCP, thermal")
    if base is not None:
        svd = base.svd_losses[base.svd_losses > 1e-3]
        axes.loglog(
            factors.num_nonzero / np.arange(1, len(svd) + 1), 100 * svd, label="truncated SVD"
        )
        axes.axvline(
            factors.num_nonzero / base.num_independent, color="0.3", ls=":", label="symmetry alone"
        )
    axes.set(xlabel="compression factor", ylabel="loss (%)", title="Loss")
    axes.legend(fontsize=8)


def _draw_mode(axes: Any, numbers: Ints, positions: Floats, mode: Floats) -> None:
    """Draw the atoms near the centre of the support, where a mode is large."""
    positions = positions - positions.mean(axis=0)
    sizes, radii = np.linalg.norm(mode, axis=1), np.linalg.norm(positions, axis=1)
    reach = max(radii[sizes > 0.15 * sizes.max()].max(), np.sort(radii)[1])
    near = radii <= reach + 0.1
    positions, mode = positions[near], mode[near] * _ARROW / sizes.max()
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    shortest = distances[distances > 0].min()
    for pair in zip(*np.nonzero(np.triu(distances < _BOND * shortest, 1)), strict=True):
        axes.plot(*positions[list(pair)].T, color="0.7", lw=1)
    colors = [f"C{kind}" for kind in np.unique(numbers, return_inverse=True)[1][near]]
    axes.scatter(*positions.T, c=colors, s=55)
    axes.quiver(*positions.T, *mode.T, color="crimson", arrow_length_ratio=0.3, lw=1.6)
    span = (-reach, reach)
    axes.set(xlim=span, ylim=span, zlim=span)
    axes.set_box_aspect((1, 1, 1), zoom=1.4)
    axes.view_init(elev=20, azim=25)
    axes.set_axis_off()

"""The picture of self-consistent phonons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from phono3py_pcp.figures.saving import save
from phono3py_pcp.tensors.arrays import Floats

_MOST_CURVES = 5


def plot_bands(
    distances: Floats,
    ticks: Sequence[tuple[float, str]],
    harmonic: Floats,
    by_kelvins: Mapping[float, Floats],
    path: Path,
) -> None:
    """Draw the bands at a few temperatures beside the harmonic ones."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, shown = figure.subplots(), sorted(by_kelvins)[:: -(-len(by_kelvins) // _MOST_CURVES) or 1]
    axes.axhline(0, color="0.3", lw=0.6)
    axes.plot(distances, harmonic, "--", color="0.45", lw=0.9)[0].set_label("harmonic")
    for index, kelvins in enumerate(shown):
        color = colormaps["turbo"](0.1 + 0.8 * index / max(len(shown) - 1, 1))
        axes.plot(distances, by_kelvins[kelvins], color=color, lw=1.1)[0].set_label(
            f"{kelvins:g} K"
        )
    axes.set_xticks(*zip(*ticks, strict=True))
    axes.grid(axis="x")
    axes.set(xlim=(0, ticks[-1][0]), ylabel="frequency (THz), negative where imaginary")
    figure.legend(loc="outside right upper")
    save(figure, path)

"""Three-phonon accuracy: `python benchmarks/accuracy.py [SECTION ...]`."""

from types import SimpleNamespace

import numpy as np
from common import (
    TEMPERATURES,
    conductivity,
    factors,
    header,
    kappa_errors,
    label,
    load,
    row,
    run_sections,
)

import phono3py_pcp as pcp
from phono3py_pcp.analysis.comparison import RateErrors, largest

SMALL, LARGE, HEXAGONAL = [11] * 3, [19] * 3, [15, 15, 9]


def reference(name: str, mesh: list[int]) -> SimpleNamespace:
    """Return κ and γ at rank full, which `uncompressed` holds against phono3py."""
    result = conductivity(pcp.attach(load(name), "full"), mesh, TEMPERATURES)[0]
    return SimpleNamespace(kappa=result.kappa[0], gamma=result.gamma[0])


def pure() -> None:
    """Compression alone, with the check off, at 300 K."""
    header(
        "data", "mesh", "rank", "thermal loss", "error of κ", "R² of rates", "median error of rates"
    )
    cases = [(name, LARGE, 24) for name in ("Si", "MgO", "ZnTe")]
    for name, mesh, rank in [*cases, ("AlN", HEXAGONAL, 48)]:
        expected, ph3 = reference(name, mesh), load(name)
        fitted = factors(ph3, rank)
        result, _ = conductivity(pcp.attach(ph3, fitted, tolerance=None), mesh)
        error = largest(kappa_errors(result.kappa[0, 0], expected.kappa[1]))
        rates = RateErrors.between(expected.gamma[1], result.gamma[0, 0])
        loss = f"{fitted.losses.thermal:.1%}"
        row(
            name,
            label(mesh),
            rank,
            loss,
            f"{error:+.2%}",
            f"{rates.r_squared:.5f}",
            f"{rates.median:.1%}",
        )


def checked() -> None:
    """Default settings: the largest error of a diagonal component at 100, 300 and 1000 K."""
    header("data", "mesh", "rank", "error of κ", "stated bound", "modes recomputed")
    cases = {
        "Si": LARGE,
        "MgO": LARGE,
        "AlN": HEXAGONAL,
        "ZnTe": LARGE,
        "Si-QE": [9] * 3,
        "PbTe4": SMALL,
    }
    for name, mesh in cases.items():
        expected, ph3 = reference(name, mesh), load(name)
        for rank in [4, 24] if name == "Si" else [24]:
            fitted = factors(ph3, rank)
            result, _ = conductivity(pcp.attach(ph3, fitted), mesh, TEMPERATURES)
            error, report = largest(kappa_errors(result.kappa[0], expected.kappa)), result.pcp
            row(
                name,
                label(mesh),
                rank,
                f"{error:+.2%}",
                f"{report.kappa_error.max():.2%}",
                f"{report.recomputed.mean():.0%}",
            )


def uncompressed() -> None:
    """The largest difference of γ at rank full, as a share of the largest γ."""
    header("data", "mesh", "tetrahedra", "Gaussian, 0.1 THz")
    for name, mesh in ("Si", [9] * 3), ("AlN", [7, 7, 4]), ("ZnTe", [9] * 3):
        ph3 = load(name)
        ph3.sigmas = [None, 0.1]
        expected = conductivity(ph3, mesh)[0].gamma
        gaps = np.abs(conductivity(pcp.attach(ph3, "full"), mesh)[0].gamma - expected)
        row(
            name,
            label(mesh),
            *(f"{gap.max() / own.max():.0e}" for gap, own in zip(gaps, expected, strict=True)),
        )


if __name__ == "__main__":
    run_sections(pure, checked, uncompressed)

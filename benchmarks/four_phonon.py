"""Four-phonon accuracy and cost: `python benchmarks/four_phonon.py [SECTION ...]`."""

import json
import time
from pathlib import Path

import numpy as np
from common import (
    COMMAND,
    FC4,
    conductivity,
    enter,
    factors,
    header,
    kappa_errors,
    label,
    load,
    measured,
    row,
    run_sections,
    warm,
)
from phonopy.phonon.grid import get_grid_point_from_address

import phono3py_pcp as pcp
from phono3py_pcp.analysis.comparison import RateErrors, largest

CHANNELS = ("--", "+-", "++")
NAMES = ("Si4", "MgO4", "ZnO4", "PbTe4")
# FourPhonon's sampling run of Si4 at 12³, on a machine where phono3py took 4.7 s for Si at 11³.
FOURPHONON_CPU_SECONDS, YARDSTICK_SECONDS = 560, 4.7


def exact_channels(ph3, fc4, case) -> np.ndarray:
    """Return γ4 by channel for a case of a reference file."""
    ph3.mesh_numbers = case["mesh"]
    addresses = np.rint(np.multiply(case["qpoints"], case["mesh"])).astype(int)
    points = ph3.grid.grg2bzg[get_grid_point_from_address(addresses, ph3.grid.D_diag)]
    pcp.attach(ph3, fc4=fc4, sigma4=case["sigma"], samples="all", tolerance=None)
    result, _ = conductivity(ph3, case["mesh"], case["temperatures"], grid_points=points)
    return result.pcp.linewidths[4].parts[0, :, 0]


def cases() -> list:
    """Return the cases of the reference file in the working folder."""
    return json.loads(Path("four-phonon-reference.json").read_text())["cases"]


def fit() -> None:
    """The command `compress` at rank 48."""
    header("data", "seconds", "peak GB", "support radius, Å", "thermal loss", "Frobenius loss")
    for name in NAMES:
        yaml = enter(name)
        Path("pcp-fc4.hdf5").unlink(missing_ok=True)
        seconds, memory, _ = measured([*COMMAND, "compress", yaml, "--fc4", FC4, "--pcp-rank4", 48])
        found = pcp.load("pcp-fc4.hdf5")
        found.save("factors4-48.hdf5")
        row(
            name,
            f"{seconds:.0f}",
            f"{memory:.1f}",
            f"{found.radius:.1f}",
            f"{found.losses.thermal:.1%}",
            f"{found.losses.frobenius:.1%}",
        )


def references() -> None:
    """The exact sum against the reference files, for values above 1e-12 THz."""
    header(
        "data",
        "mesh",
        "σ, THz",
        "full: worst relative error in a channel",
        "rank 48, uncorrected: median error",
    )
    for name in NAMES:
        ph3 = load(name)
        fitted = factors(ph3, 48, FC4)
        for case in cases():
            expected = np.array([case["gamma4"]["difference"][channel] for channel in CHANNELS])
            counted = np.abs(expected) > 1e-12
            worst = np.abs(
                exact_channels(ph3, fitted.source, case)[counted] / expected[counted] - 1
            ).max()
            median = RateErrors.between(
                expected.sum(axis=0), exact_channels(ph3, fitted, case).sum(axis=0)
            ).median
            row(name, label(case["mesh"]), case["sigma"], f"{worst:.0e}", f"{median:.2%}")


def defaults() -> None:
    """Ranks 24 and 48 with default settings, against the uncompressed sum, at 300 and 1000 K."""
    header(
        "data",
        "mesh",
        "largest error of κ",
        "stated bound",
        "of which sampling (1σ)",
        "effect of compressing fc4",
    )
    for name, mesh in zip(NAMES, ([5] * 3, [5] * 3, [3, 3, 2], [4] * 3), strict=True):
        ph3 = load(name)
        fourth = factors(ph3, 48, FC4)
        expected, _ = conductivity(
            pcp.attach(ph3, fc4=fourth.source, samples="all"), mesh, [300, 1000]
        )
        result, _ = conductivity(pcp.attach(ph3, factors(ph3, 24), fc4=fourth), mesh, [300, 1000])
        report, error = result.pcp, largest(kappa_errors(result.kappa, expected.kappa))
        effect = largest(report.kappa_corrections[4])
        row(
            name,
            label(mesh),
            f"{error:+.2%}",
            f"{report.kappa_error.max():.2%}",
            f"{report.kappa_sampling_error.max():.2%}",
            f"{effect:+.2%}",
        )


def sampling() -> None:
    """Default effort over 30 seeds, against the exact sum of the same factors, at 300 K."""
    header("data", "mesh", "modes within two standard errors", "mean bias of γ4")
    for name in NAMES[:2]:
        ph3, mesh = load(name), [5] * 3
        fourth = factors(ph3, 48, FC4)
        exact = conductivity(pcp.attach(ph3, fc4=fourth, samples="all", tolerance=None), mesh)[
            0
        ].pcp.gamma_4ph
        reports = [
            conductivity(pcp.attach(ph3, fc4=fourth, seed=seed, tolerance=None), mesh)[0].pcp
            for seed in range(30)
        ]
        gaps = np.array([(report.gamma_4ph - exact)[exact > 0] for report in reports])
        errors = np.array([report.gamma_4ph_error[exact > 0] for report in reports])
        bias = (gaps / exact[exact > 0]).mean(axis=1)
        row(
            name,
            label(mesh),
            f"{np.mean(np.abs(gaps) <= 2 * errors):.1%}",
            f"{bias.mean():+.2%} ± {bias.std() / np.sqrt(len(bias)):.2%}",
        )


def cost() -> None:
    """CPU seconds of the four-phonon rates of Si4 at 12³, at the default noise."""
    yardstick = conductivity(load("Si"), [11] * 3)[1]
    baseline = FOURPHONON_CPU_SECONDS * yardstick / YARDSTICK_SECONDS
    print(
        f"phono3py took {yardstick:.1f} s for Si at 11³, which scales FourPhonon to "
        f"{baseline:.0f} CPU seconds."
    )
    header("fc4", "CPU seconds", "median noise", "tuples a grid point", "ratio to FourPhonon")
    ph3 = load("Si4")
    fourth = factors(ph3, 48, FC4)
    variants = [
        ("", None, None),
        ("rank 48", fourth, None),
        ("rank 48, corrected", fourth, 0.01),
        ("full", fourth.source, None),
    ]
    for title, fc4, tolerance in variants:
        warm(pcp.attach(ph3, fc4=fc4, tolerance=tolerance), [3] * 3)
        start = time.process_time()
        report = conductivity(ph3, [12] * 3)[0].pcp
        seconds = time.process_time() - start
        if fc4 is None:
            rest = seconds
        else:
            noise = report.linewidths[4].median_noise
            row(
                title,
                f"{seconds - rest:.2f}",
                f"{noise:.1%}",
                report.mean_samples,
                f"{baseline / (seconds - rest):.0f}×",
            )


if __name__ == "__main__":
    run_sections(fit, references, defaults, sampling, cost)

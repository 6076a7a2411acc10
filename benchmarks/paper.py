"""Regenerate the tables and figures of docs/paper.md: `python benchmarks/paper.py [STEP ...]`.

Each step keeps its figures in build/benchmarks/paper. The page is then filled from all that
are there; without arguments, every step is run.
"""

import json
import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import (
    COMMAND,
    FC4,
    WORK,
    conductivity,
    enter,
    factors,
    kappa_errors,
    load,
    measured,
)
from paper_page import (
    DOCS,
    PUBLISHED,
    RANKS3,
    RANKS4,
    SETTINGS,
    fill_page,
)

import phono3py_pcp as pcp
from phono3py_pcp.analysis.comparison import RateErrors, largest
from phono3py_pcp.bridge.grid import integration_of
from phono3py_pcp.bridge.harmonic import phonon_solver
from phono3py_pcp.bridge.sources import operations_of
from phono3py_pcp.fitting.fitter import Fitter
from phono3py_pcp.formats import kappa as kappa_file
from phono3py_pcp.scattering import effort, four_phonon
from phono3py_pcp.scattering.rates import Operand, RateSettings, Run
from phono3py_pcp.scattering.team import Team
from phono3py_pcp.scattering.workers import Workers
from phono3py_pcp.tensors.expansion import expand
from phono3py_pcp.tensors.symmetry import atom_images, cartesian_rotation

PROCESSES = 5e4  # sampled for each mode and order; every rank sees the same ones
THZ_PER_MEV = 0.241799
BOTH_ORDERS = f"--br --ts 300 --pcp-fc3 factors3-24.hdf5 --fc4 {FC4} --pcp-rank4 48".split()
DENSE = f"--br --ts 300 --pcp-rank full --fc4 {FC4} --pcp-rank4 48 --pcp-samples 256".split()


def fit_headline(name: str, rank: int) -> dict:
    """Fit both orders by the command, and return the seconds and peak memory of each."""
    yaml, costs = enter(f"paper/{name}"), {}
    for order, own, options in (3, rank, ["--pcp-rank"]), (4, 48, ["--fc4", FC4, "--pcp-rank4"]):
        record = Path(f"fit{order}.json")
        if not record.exists():
            Path(f"pcp-fc{order}.hdf5").unlink(missing_ok=True)
            record.write_text(json.dumps(measured([*COMMAND, "compress", yaml, *options, own])[:2]))
            pcp.load(f"pcp-fc{order}.hdf5").save(f"factors{order}-{own}.hdf5")
        costs[f"fit{order}"] = json.loads(record.read_text())
    return costs


def models(ph3, top: pcp.Factors, ranks) -> dict:
    """Return the models at lower ranks, each grown from the last, then `top` and the tensor."""
    found, lower = {}, [rank for rank in ranks if rank < top.rank]
    fitter = Fitter(top.source, phonon_solver(ph3), top.settings) if lower else None
    for rank in lower:
        fitter.fit(rank, 0.03)
        found[rank] = fitter.model()
    return found | {top.rank: top.model, "full": top.source}


# No error bars are needed here, and one pair of ZrO2 already holds 46,656 processes a mode.
@patch.object(four_phonon, "REPLICAS", 2)
@patch.object(effort, "REPLICAS", 2)
def material(name: str) -> dict:
    """Return κ at each rank, and how the rates agree at the paper's."""
    rank, mesh, smearing, _ = SETTINGS[name]
    figures, ph3 = fit_headline(name, rank), load(f"paper/{name}")
    third, fourth = factors(ph3, rank), factors(ph3, 48, FC4)
    bands, sigma = 3 * len(ph3.primitive), smearing * THZ_PER_MEV / np.sqrt(2)
    sampling = {
        "sigma4": sigma,
        "samples": int(PROCESSES / bands**3) + 1,
        "samples3": int(PROCESSES / bands**2),
    }
    ph3.sigmas = [sigma]
    result, seconds = conductivity(
        pcp.attach(ph3, third, fc4=fourth, tolerance=None, **sampling), [mesh] * 3
    )

    integration = integration_of(ph3.phph_interaction, result.temperatures, [sigma], None, False)
    run = Run(
        integration,
        result.grid_points,
        np.arange(bands),
        None,
        RateSettings(None, **sampling),
        Workers(Team()),
    )
    gamma4 = {48: result.pcp.gamma_4ph[0]}
    gamma3 = {rank: result.gamma[0, 0] - gamma4[48]}
    for key, tensor in models(ph3, third, RANKS3 if name in PUBLISHED else ()).items():
        gamma3[key] = (
            gamma3[key] if key in gamma3 else run.compute(Operand(tensor), None).gamma[0, 0]
        )
    for key, tensor in models(ph3, fourth, RANKS4 if name in PUBLISHED else ()).items():
        gamma4[key] = (
            gamma4[key]
            if key in gamma4
            else run._four_phonon(Operand(tensor), result.gamma).gamma[0]
        )

    heat = result.gv_by_gv[..., :3] * result.mode_heat_capacities[0, :, :, None]
    heat *= result.kappa_settings.conversion_factor / 2 / mesh**3
    boundary = result._gamma_boundary + 1e-300

    def kappa(gamma: np.ndarray) -> np.ndarray:
        return (heat / (gamma + boundary)[..., None]).sum(axis=(0, 1))

    exact, fitted = gamma3["full"] + gamma4["full"], result.gamma[0, 0]
    np.save("rates.npy", [exact, fitted])
    return figures | {
        "by_rank3": [kappa(gamma3[key] + gamma4[48]).mean() for key in RANKS3 if key in gamma3],
        "by_rank4": [kappa(gamma3[rank] + gamma4[key]).mean() for key in RANKS4 if key in gamma4],
        "uncompressed": kappa(exact).mean(),
        "three_phonon": kappa(gamma3["full"]).mean(),
        "error": largest(kappa_errors(kappa(fitted), kappa(exact))),
        "r_squared": RateErrors.between(exact, fitted).r_squared,
        "losses": [third.losses.frobenius, fourth.losses.frobenius],
        "compression": [third.compression_factor, fourth.compression_factor],
        "entries": third.num_nonzero,
        "seconds": seconds,
    }


def threefold_overlap(ph3, model) -> float:
    """Return how well the best threefold rotation maps the one term onto itself, from 0 to 1."""
    tensor, operations, best = expand(model), operations_of(ph3), 0.0
    for rotation, translation in zip(operations.rotations, operations.translations, strict=True):
        if np.trace(rotation) == 0 and np.linalg.det(rotation) > 0:
            atoms, shifts = atom_images(tensor.crystal, rotation, translation)
            turn, cells = (
                cartesian_rotation(tensor.crystal, rotation),
                tensor.cells @ rotation.T + shifts[tensor.atoms],
            )
            values = np.einsum(
                "ai,bj,ck,nijk->nabc", turn, turn, turn, tensor.values, optimize=True
            )
            best = max(
                best,
                1
                - tensor.distance_from(
                    tensor.from_blocks(tensor.crystal, atoms[tensor.atoms], cells, values)
                ),
            )
    return best


def modes() -> dict:
    """Inspect silicon at rank 24 and at rank 1."""
    ph3 = load("paper/Si")
    figures = {}
    for metric in "thermal", "frobenius":
        inspection = pcp.inspect(ph3, factors(ph3, 24, metric=metric), curve=metric == "frobenius")
        single = factors(ph3, 1, metric=metric)
        overlaps = np.abs(
            np.einsum("isa,jsa->ij", *[single.model.modes[0]] * 2)[np.triu_indices(3, 1)]
        )
        figures[metric] = {
            "symmetry": inspection.symmetry_losses.max(),
            "threefold": 1 - threefold_overlap(ph3, single.model),
            "overlaps": overlaps.tolist(),
        }
    inspection.plot(DOCS / "images" / "paper-inspect.png", terms=0)
    replace(inspection, factors=single).plot(
        DOCS / "images" / "paper-modes.png", terms=1, panels=False
    )
    return figures


def series() -> dict:
    """Extrapolate HgTe with default settings."""
    fit_headline("HgTe", 24)
    words = [*COMMAND, "converge", "phono3py.yaml", *BOTH_ORDERS, "--meshes", 12, 16, 20, 26, 32]
    measured([*words, "--json", "series.json", "--plot", DOCS / "images" / "paper-series.png"])
    return json.loads(Path("series.json").read_text())


def dense() -> dict:
    """Run silicon on two dense meshes, with the settings that suit those."""
    fit_headline("Si", 24)
    figures = {}
    for mesh in 52, 100:
        seconds, memory, _ = measured([*COMMAND, "phono3py.yaml", *DENSE, "--mesh", *[mesh] * 3])
        result = kappa_file.read(Path(f"kappa-m{mesh}{mesh}{mesh}.hdf5"))
        figures[mesh] = [seconds, memory, result.kappa[0, 0], result.stated_error.max()]
    return figures


def main() -> None:
    """Run the steps, and fill the page."""
    steps = {name: lambda name=name: material(name) for name in SETTINGS} | {
        f.__name__: f for f in (modes, series, dense)
    }
    (WORK / "paper").mkdir(parents=True, exist_ok=True)
    for name in [word for word in sys.argv[1:] or steps if word != "page"]:
        start = time.perf_counter()
        figures = steps[name]()
        (WORK / "paper" / f"{name}.json").write_text(json.dumps(figures))
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    fill_page()


if __name__ == "__main__":
    main()

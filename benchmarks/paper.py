"""Regenerate the tables and figures of docs/paper.md: `python benchmarks/paper.py [STEP ...]`.

Each step keeps its figures in build/benchmarks/paper. The page is then filled from all that
are there; without arguments, every step is run.
"""

import json
import re
import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import (
    COMMAND,
    FC4,
    ROOT,
    WORK,
    conductivity,
    enter,
    factors,
    kappa_errors,
    load,
    measured,
)
from matplotlib.figure import Figure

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

DOCS = ROOT / "docs"
# From Luo et al., arXiv:2503.05913: rank of fc3, mesh, smearing ε (meV), nonzero entries of fc3.
SETTINGS = {
    "Si": (24, 40, 0.5, 54480),
    "HgTe": (24, 30, 0.2, 54480),
    "MgO": (24, 20, 0.2, 54480),
    "TiNiSn": (24, 20, 0.2, 139230),
    "ZrO2": (144, 10, 1.0, 483600),
}
RANKS3, RANKS4 = (4, 8, 16, 24), (4, 8, 16, 24, 32, 48)
# Its κ at those ranks of fc3, uncompressed, and at those of fc4.
PUBLISHED = {
    "Si": ([116.6, 131.6, 130.7, 130.2], 130.9, [123.2, 132.0, 130.7, 130.2, 130.3, 130.2]),
    "HgTe": ([2.13, 2.13, 2.20, 2.22], 2.24, [1.79, 2.14, 2.04, 2.03, 2.19, 2.22]),
    "MgO": ([59.0, 44.7, 42.8, 42.7], 42.3, [43.8, 42.9, 42.8, 42.7, 42.7, 42.7]),
    "TiNiSn": ([27.7, 18.7, 15.1, 15.0], 15.0, [15.5, 15.3, 15.0, 15.0, 15.0, 15.0]),
}
PROCESSES = 5e4  # sampled for each mode and order; every rank sees the same ones
THZ_PER_MEV = 0.241799
BOTH_ORDERS = f"--br --ts 300 --pcp-fc3 factors3-24.hdf5 --fc4 {FC4} --pcp-rank4 48".split()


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
    """Run silicon with default settings on two dense meshes."""
    fit_headline("Si", 24)
    figures = {}
    for mesh in 52, 64:
        seconds, memory, _ = measured(
            [*COMMAND, "phono3py.yaml", *BOTH_ORDERS, "--mesh", *[mesh] * 3]
        )
        result = kappa_file.read(Path(f"kappa-m{mesh}{mesh}{mesh}.hdf5"))
        figures[mesh] = [seconds, memory, result.kappa[0, 0], result.stated_error.max()]
    return figures


def table(names, rows) -> str:
    """Return a Markdown table."""
    lines = [names, ["---"] * len(names), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def marked(text: str, is_met: bool) -> str:
    """Mark a figure that misses the paper's claim."""
    return text if is_met else f"**{text} (miss)**"


def material_tables(found: dict) -> dict[str, str]:
    """Return the tables of the five materials."""
    claims, costs, ranks3, ranks4 = [], [], [], []
    for name in filter(found.get, SETTINGS):
        own, (rank, mesh, _, entries) = found[name], SETTINGS[name]
        claims.append(
            [name, rank, f"{mesh}³", marked(f"{own['error']:+.1%}", abs(own["error"]) <= 0.02)]
            + [marked(f"{own['r_squared']:.4f}", own["r_squared"] >= 0.998)]
            + [marked(f"{loss:.1%}", loss <= 0.03) for loss in own["losses"]]
            + [marked(f"{factor:.0f}", factor >= 1000) for factor in own["compression"]]
        )
        fits = (
            f"{seconds:.0f} s, {memory:.1f} GB" for seconds, memory in (own["fit3"], own["fit4"])
        )
        costs.append(
            [
                name,
                f"{own['entries']} ({entries})",
                *fits,
                f"{own['seconds']:.0f} s",
                f"{own['three_phonon']:.3g}",
                f"{own['uncompressed']:.3g}",
            ]
        )
        if name in PUBLISHED:
            by_rank3, exact, by_rank4 = PUBLISHED[name]
            for rows, ours, theirs in (
                (ranks3, own["by_rank3"], by_rank3),
                (ranks4, own["by_rank4"], by_rank4),
            ):
                pairs = zip([*ours, own["uncompressed"]], [*theirs, exact], strict=True)
                rows.append([name, *(f"{a:.4g} ({b})" for a, b in pairs)])
    return {
        "claims": table(
            [
                "",
                "rank of fc3",
                "mesh",
                "error of κ",
                "R² of rates",
                "loss, fc3",
                "loss, fc4",
                "compression, fc3",
                "compression, fc4",
            ],
            claims,
        ),
        "costs": table(
            [
                "",
                "entries of fc3 (paper)",
                "fit of fc3",
                "fit of fc4",
                "κ, both orders",
                "κ, three-phonon only",
                "κ, both",
            ],
            costs,
        ),
        "ranks3": table(["rank of fc3", *RANKS3, "uncompressed"], ranks3),
        "ranks4": table(["rank of fc4", *RANKS4, "uncompressed"], ranks4),
    }


def other_tables(found: dict) -> dict[str, str]:
    """Return the tables of the steps that are no material."""
    tables = {}
    if "modes" in found:
        rows = [
            [
                metric,
                marked(f"{own['symmetry']:.2%}", own["symmetry"] < 0.01),
                f"{own['threefold']:.1%}",
                ", ".join(f"{x:.2f}" for x in own["overlaps"]),
            ]
            for metric, own in found["modes"].items()
        ]
        tables["modes"] = table(
            [
                "metric",
                "rank 24: largest symmetry loss",
                "rank 1: change under a threefold rotation",
                "rank 1: overlaps of the three modes",
            ],
            rows,
        )
    if own := found.get("series"):
        rows = [
            [f"{mesh[0]}³", f"{kappa[0][0]:.3f}", f"{seconds:.0f}"]
            for mesh, kappa, seconds in zip(
                own["meshes"], own["kappa"], own["seconds"], strict=True
            )
        ]
        rows.append(
            ["extrapolated", f"{own['limit'][0][0]:.3f} ± {own['uncertainty'][0][0]:.3f}", ""]
        )
        tables["series"] = table(["mesh", "κ", "seconds"], rows)
    if own := found.get("dense"):
        rows = [
            [f"{mesh}³", f"{s / 60:.1f}", f"{gb:.1f}", f"{kappa:.1f}", f"{error:.2%}"]
            for mesh, (s, gb, kappa, error) in own.items()
        ]
        (small, first), (large, second) = (
            (int(mesh) ** 3, np.array(values[:2])) for mesh, values in own.items()
        )
        for mesh in 100, 250:
            seconds, memory = second + (second - first) * (mesh**3 - large) / (large - small)
            rows.append([f"{mesh}³, estimated", f"{seconds / 60:.0f}", f"{memory:.0f}", "", ""])
        tables["dense"] = table(["mesh", "minutes", "peak GB", "κ", "stated bound"], rows)
    return tables


def draw_rates(names: list[str]) -> None:
    """Draw compressed against uncompressed rates."""
    figure = Figure(figsize=(2.7 * len(names), 3), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False).flat, strict=True):
        exact, fitted = np.load(WORK / "paper" / name / "rates.npy").reshape(2, -1)
        span = np.quantile(exact[exact > 0], 1e-3) / 2, exact.max() * 2
        axes.loglog(exact[exact > 0], fitted[exact > 0], ".", ms=2)
        axes.loglog(span, span, color="0.3", lw=0.6)
        axes.set(title=name, xlabel="uncompressed γ (THz)", xlim=span, ylim=span)
    figure.supylabel("compressed γ (THz)", fontsize=10)
    figure.suptitle(
        "Rates of both orders at 300 K; the forces are machine-learned, not DFT", fontsize=10
    )
    figure.savefig(DOCS / "images" / "paper-rates.png", dpi=100)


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
    found = {path.stem: json.loads(path.read_text()) for path in (WORK / "paper").glob("*.json")}
    page = (DOCS / "paper.md").read_text(encoding="utf-8")
    for name, content in (material_tables(found) | other_tables(found)).items():
        page = re.sub(
            f"(<!-- {name} -->).*?(<!-- end -->)", rf"\1\n{content}\n\2", page, flags=re.DOTALL
        )
    (DOCS / "paper.md").write_text(page, encoding="utf-8")
    if names := [name for name in SETTINGS if name in found]:
        draw_rates(names)


if __name__ == "__main__":
    main()

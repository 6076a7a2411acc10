"""phono3py and phono3py-pcp side by side: `python benchmarks/speed.py [SECTION ...]`.

Run nothing else meanwhile. Both sides use all cores, unless a table says otherwise.
"""

import json
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import (
    COMMAND,
    ROOT,
    conductivity,
    enter,
    factors,
    header,
    kappa_errors,
    label,
    load,
    measured,
    prepared_si4_command,
    row,
    run_sections,
    warm,
)
from matplotlib.figure import Figure
from phono3py.phonon3.triplets import get_triplets_integration_weights

import phono3py_pcp as pcp
from phono3py_pcp.analysis.comparison import largest
from phono3py_pcp.formats import kappa as kappa_file

STAGES = ("imports", "input", "fit", "phonons", "rates", "check", "output")
CASES = {
    "Si": ([19] * 3, 24),
    "AlN": ([15, 15, 9], 48),
}


def side_by_side(name: str) -> None:
    """Time whole commands. Phonons, rates and check are `init_phph_interaction` and the run."""
    (mesh, rank), yaml = CASES[name], enter(name)
    file = Path(f"kappa-m{''.join(map(str, mesh))}.hdf5")
    variants = {
        "phono3py": [],
        f"rank {rank}, fitted now": ["--pcp-rank", rank],
        f"rank {rank}, stored": ["--pcp-rank", rank],
        "auto": ["--pcp-rank", "auto"],
    }
    Path("pcp-fc3.hdf5").unlink(missing_ok=True)
    print(f"\n{name}, {label(mesh)}, 300 K")
    header("run", *STAGES, "whole, s", "peak GB", "ratio: rates", "ratio: whole", "error of κ")
    stages_by_run = {}
    for title, options in variants.items():
        file.unlink(missing_ok=True)
        words = [
            sys.executable,
            ROOT / "benchmarks" / "stopwatch.py",
            yaml,
            "--br",
            "--ts",
            300,
            "--mesh",
            *mesh,
        ]
        whole, memory, log = measured(words + options)
        seconds, kappa = json.loads(log.splitlines()[-1]), kappa_file.read(file).kappa
        rates = sum(seconds.get(stage, 0) for stage in ("phonons", "rates", "check"))
        stages_by_run[title] = seconds
        if not options:
            baseline = rates, whole, kappa
        stages = (f"{seconds[stage]:.2f}" if stage in seconds else "" for stage in STAGES)
        ratios = f"{baseline[0] / rates:.0f}×", f"{baseline[1] / whole:.1f}×"
        row(
            title,
            *stages,
            f"{whole:.1f}",
            f"{memory:.2f}",
            *ratios,
            f"{largest(kappa_errors(kappa, baseline[2])):+.2%}",
        )
    if name == "Si":
        draw(stages_by_run)
        # The machine's speed varies, which a run of seconds does not average out.
        again = [*COMMAND, *words[2:], *variants["auto"]]
        ratios = [baseline[1] / measured(again)[0] for _ in range(9)]
        low, median, high = np.quantile(ratios, [0, 0.5, 1])
        print(f"Nine more runs of `auto`: {median:.0f}× in the median, {low:.0f}× to {high:.0f}×.")


def draw(stages_by_run: dict[str, dict[str, float]]) -> None:
    """Draw the picture of docs/benchmarks.md."""
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes, ends = figure.subplots(), np.zeros(len(stages_by_run))
    groups = {
        "rates and check": STAGES[3:6],
        "fit": ["fit"],
        "imports and files": [*STAGES[:2], "output"],
    }
    for group, stages in groups.items():
        widths = [sum(run.get(stage, 0) for stage in stages) for run in stages_by_run.values()]
        bars = axes.barh(list(stages_by_run), widths, left=ends, label=group)
        ends += widths
    axes.bar_label(bars, [f" {end:.1f} s" for end in ends])
    axes.set(xlabel="seconds in these stages: Si, 19³, 2 cores", xlim=(0, 1.12 * ends.max()))
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    figure.savefig(ROOT / "docs" / "images" / "speed.png", dpi=100)


def commands() -> None:
    """Whole commands by stage, each in a new process, with the kernels compiled before."""
    measured([*COMMAND, enter("Si"), "--br", "--mesh", 5, 5, 5, "--pcp-rank", 24])
    for name in os.environ.get("CASES", " ".join(CASES)).split():
        side_by_side(name)


def first_run() -> None:
    """What compiling the kernels adds to the very first run."""
    words = [*COMMAND, enter("Si"), "--br", "--mesh", 5, 5, 5, "--ts", 300, "--pcp-rank", 24]
    measured(words)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (measured(words, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
    print(f"{first - second:.1f} s")


def growth() -> None:
    """Seconds of `init_phph_interaction` plus the run, check off."""
    header("data", "atoms", "mesh", "vertex", "threads", "temperatures", "seconds")
    cases = [("Si", [n] * 3, rank, None, 1) for rank in (24, "full") for n in (19, 27)]
    cases += [("Si", [19] * 3, rank, None, 1) for rank in (8, 48, 96)]
    cases += [("Si", [19] * 3, 24, 1, 1), ("Si", [19] * 3, 24, None, 101)]
    others = ("paper/TiNiSn", [15] * 3, 24), ("AlN", [15, 15, 9], 48)
    cases += [(name, mesh, rank, None, 1) for name, mesh, own in others for rank in (own, "full")]
    loaded = {}
    for name, mesh, rank, threads, count in cases:
        ph3 = loaded[name] = loaded.get(name) or load(name)
        fc3 = "full" if rank == "full" else factors(ph3, 24 if name == "Si" else rank)
        if name == "Si" and rank != "full":  # the cost does not depend on the values
            terms = np.arange(rank) % 24
            fc3 = replace(
                fc3,
                model=replace(
                    fc3.model, weights=fc3.model.weights[terms], modes=fc3.model.modes[terms]
                ),
            )
        os.environ["NUMBA_NUM_THREADS"] = str(threads or os.cpu_count())
        _, seconds = warm(
            pcp.attach(ph3, fc3, tolerance=None), mesh, temperatures=np.linspace(300, 1000, count)
        )
        row(name, len(ph3.primitive), label(mesh), rank, threads or "all", count, f"{seconds:.2f}")


def temperatures() -> None:
    """One temperature and phono3py's default 101, for Si at 11³ with the check on."""
    header("temperatures", "phono3py, s", "rank 24, s", "ratio")
    for values in [300], None:
        ph3 = load("Si")
        plain = conductivity(ph3, [11] * 3, values)[1]
        ours = warm(pcp.attach(ph3, factors(ph3, 24)), [11] * 3, values)[1]
        row(1 if values else 101, f"{plain:.1f}", f"{ours:.2f}", f"{plain / ours:.0f}×")


def peak() -> None:
    """Useful float32 operations of each kernel, as a share of a large matrix product's rate."""
    matrix, times = np.ones((3000, 3000), dtype=np.float32), []
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    best = 2 * len(matrix) ** 3 / min(times)
    print(f"Peak: {best / 1e9:.0f} GFLOP/s.")
    header("kernel", "data", "GFLOP/s", "share of peak")

    def report(kernel: str, name: str, operations: float, seconds: float) -> None:
        row(kernel, name, f"{operations / seconds / 1e9:.0f}", f"{operations / seconds / best:.0%}")

    for name in "Si", "AlN":
        ph3, (mesh, rank) = load(name), CASES[name]
        bands, fitted = 3 * len(ph3.primitive), factors(ph3, rank)
        runs = [warm(pcp.attach(ph3, fc3, tolerance=None), mesh)[0] for fc3 in (fitted, "full")]
        interaction, counts = ph3.phph_interaction, np.zeros(3)
        for point in runs[0].grid_points[5::10]:
            interaction.set_grid_point(point)
            hit = (
                get_triplets_integration_weights(
                    interaction, interaction.phonons.frequencies[point], None
                )[1]
                == 0
            )
            counts += 10 * np.array([hit.sum(), hit.any(axis=3).sum(), hit.any(axis=(2, 3)).sum()])
        hits, pairs, slots = counts
        weights, cells = (
            24 * 50 * hits,
            len(np.unique((fitted.source.cells[:, 1] - fitted.source.cells[:, 2])[:, 0])),
        )
        report(
            "three-phonon, PCP",
            name,
            weights + 8 * rank * (6 * pairs + 3 * hits),
            runs[0].pcp.seconds["three-phonon"],
        )
        report(
            "three-phonon, full",
            name,
            weights + 8 * bands * (bands * (cells * slots + pairs) + hits),
            runs[1].pcp.seconds["three-phonon"],
        )


def ranks() -> None:
    """One and two MPI ranks of one thread each, for Si4 with both orders."""
    command = prepared_si4_command(31)
    launcher, found = Path(sys.executable).with_name("mpiexec"), []
    for count in 1, 2:
        seconds = measured(
            [launcher, "-n", count, *command],
            OMP_NUM_THREADS="1",
            RAYON_NUM_THREADS="1",
            NUMBA_NUM_THREADS="1",
        )[0]
        found.append((seconds, kappa_file.read(Path("kappa-m313131.hdf5")).kappa))
    (one, first), (two, second) = found
    print(
        f"{one:.1f} s and {two:.1f} s: {one / two:.2f}×; κ differs by "
        f"{np.abs(kappa_errors(second, first)).max():.0e}."
    )


if __name__ == "__main__":
    run_sections(commands, first_run, growth, temperatures, peak, ranks)

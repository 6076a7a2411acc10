"""Dense meshes: the paper's series of HgTe, the main command, and the bound of sampled points."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
from common import COMMAND, conductivity, enter, header, load, measured, row, run_sections
from plan import AUTO, BOTH, command, minute, summarise, written

import phono3py_pcp as pcp
from phono3py_pcp.workflow.job import Job


def speed() -> None:
    """Whole commands with both orders."""
    unit = minute()
    header("case", "seconds", "minutes", "peak GB", "largest bound")
    options = f"--ts 300 {AUTO} {BOTH} --meshes 100 150 200 250 --json series.json"
    seconds, memory, log = measured([*COMMAND, "converge", enter("paper/HgTe"), *options.split()])
    series = json.loads(Path("series.json").read_text())
    bound = np.divide(series["errors"], series["kappa"]).max()
    row(
        "HgTe, 100³ to 250³",
        f"{seconds:.0f}",
        f"{seconds / unit:.1f}",
        f"{memory:.1f}",
        f"{bound:.2%}",
    )
    seconds, memory, _ = command("paper/Si", [100] * 3, f"{AUTO} {BOTH}")
    bound = written([100] * 3).stated_error.max()
    row("Si, 100³", f"{seconds:.0f}", f"{seconds / unit:.1f}", f"{memory:.1f}", f"{bound:.2%}")
    print(log[log.index("mesh 100") :])


def coverage() -> None:
    """κ from sampled grid points at 48³ and 300 K, for 34 seeds each.

    The reference is the whole sum. For AlN that takes too long, and every point is sampled.
    """
    header("data", "mean points", "runs inside the bound", "mean error", "rms error", "bound")
    for name in "Si", "ZnTe", "AlN":
        ph3, stored = load(name), Path("reference-48.npy")
        if not stored.exists():
            pcp.attach(ph3, "auto" if name == "AlN" else "full", tolerance=0.0015, seed=1000)
            np.save(stored, conductivity(ph3, [48] * 3)[0].kappa[0, :, :3])
        ph3.mesh_numbers, errors, bounds, counts = [48] * 3, [], [], []
        ph3.init_phph_interaction()
        for seed in range(34):
            pcp.attach(ph3, "auto", seed=seed)
            job = Job(ph3, None, {"temperatures": [300], "boundary_mfp": 1e6})
            result, count = job.run_for_kappa()
            errors.append(result.kappa[:, :3] / np.load(stored) - 1)
            bounds.append(result.stated_error)
            counts.append(count)
        summarise(name, round(np.mean(counts)), errors=errors, bounds=bounds)


if __name__ == "__main__":
    run_sections(speed, coverage)

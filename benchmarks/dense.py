"""Dense meshes: the main command, and the bound of sampled points."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from common import conductivity, header, load, row, run_sections
from plan import AUTO, BOTH, command, minute, summarise, written

import phono3py_pcp as pcp
from phono3py_pcp.workflow.job import Job


def speed() -> None:
    """The main command for silicon at 100³, with both orders. paper.py times HgTe's series."""
    seconds, memory, _ = command("paper/Si", [100] * 3, f"{AUTO} {BOTH}")
    found = written([100] * 3)
    header("seconds", "minutes", "peak GB", "κ", "bound")
    figures = f"{found.kappa[0, 0]:.2f}", f"{found.stated_error.max():.2%}"
    row(f"{seconds:.0f}", f"{seconds / minute():.1f}", f"{memory:.1f}", *figures)


def coverage() -> None:
    """κ from sampled grid points at 48³ and 300 K, for 34 seeds each, at loose tolerances.

    The reference is the whole sum. For AlN that takes too long, and every point is sampled.
    """
    header("data", "mean points", "runs inside the bound", "mean error", "rms error", "bound")
    for name, tolerance in ("Si", 0.03), ("ZnTe", 0.03), ("AlN", 0.12):
        ph3, stored = load(name), Path("reference-48.npy")
        if not stored.exists():
            pcp.attach(ph3, "auto" if name == "AlN" else "full", tolerance=0.003, seed=1000)
            np.save(stored, conductivity(ph3, [48] * 3)[0].kappa[0, :, :3])
        ph3.mesh_numbers, errors, bounds, counts = [48] * 3, [], [], []
        ph3.init_phph_interaction()
        for seed in range(34):
            pcp.attach(ph3, "auto", tolerance=tolerance, seed=seed)
            job = Job(ph3, None, {"temperatures": [300], "boundary_mfp": 1e6})
            result, count = job.run_for_kappa(100)
            errors.append(result.kappa[:, :3] / np.load(stored) - 1)
            bounds.append(result.stated_error)
            counts.append(count)
        summarise(name, round(np.mean(counts)), errors=errors, bounds=bounds)


if __name__ == "__main__":
    run_sections(speed, coverage)

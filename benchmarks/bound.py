"""Is the self-check's bound honest? `python benchmarks/bound.py`.

A run counts as covered only if the true error lies inside the bound for every temperature and
diagonal component at once. The truth is rank full, which equals phono3py to 1e-6.
"""

import numpy as np
from common import TEMPERATURES, conductivity, factors, header, kappa_errors, label, load, row

import phono3py_pcp as pcp

MESHES = {
    "Si": [15] * 3,
    "MgO": [13] * 3,
    "AlN": [9, 9, 6],
    "ZnTe": [15] * 3,
    "Si-QE": [13] * 3,
    "PbTe4": [13] * 3,
}
RANKS, SEEDS = (4, 12, 24), range(8)
ROUND_OFF = 1e-6

if __name__ == "__main__":
    header("data", "mesh", "runs", "covered", "largest error", "largest error / bound")
    everything = []
    for name, mesh in MESHES.items():
        ph3, found = load(name), []
        expected = conductivity(pcp.attach(ph3, "full"), mesh, TEMPERATURES)[0].kappa
        for rank in RANKS:
            fitted = factors(ph3, rank)
            for seed in SEEDS:
                pcp.attach(ph3, fitted, seed=seed).run_thermal_conductivity(
                    temperatures=TEMPERATURES, boundary_mfp=1e6
                )
                result = ph3.thermal_conductivity
                errors = np.abs(kappa_errors(result.kappa, expected))
                found.append((errors.max(), (errors / (result.pcp.kappa_error + ROUND_OFF)).max()))
        everything += found
        for title, runs in [(name, found)] + [("all", everything)] * (name == list(MESHES)[-1]):
            errors, ratios = np.transpose(runs)
            row(
                title,
                label(mesh) * (title == name),
                len(runs),
                np.sum(ratios <= 1),
                f"{errors.max():.2%}",
                f"{ratios.max():.2f}",
            )

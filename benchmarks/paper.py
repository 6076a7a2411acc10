"""Regenerate the tables and figures of docs/paper.md: `python benchmarks/paper.py [STEP ...]`.

Each step keeps its figures in build/benchmarks/paper. The page is then filled from all that
are there; without arguments, every step is run.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import COMMAND, FC4, WORK, enter, factors, load, measured
from paper_claims import measure
from paper_page import DOCS, SETTINGS, fill_page, sign_picture

import phono3py_pcp as pcp


def fits() -> dict:
    """Return the seconds and peak memory of the command `compress`, at the paper's ranks."""
    costs = {}
    for name, (rank, *_) in SETTINGS.items():
        words = [*COMMAND, "compress", enter(f"paper/{name}")]
        for order, options in (3, f"--pcp-rank {rank}"), (4, f"--fc4 {FC4} --pcp-rank4 48"):
            Path(f"pcp-fc{order}.hdf5").unlink(missing_ok=True)
            costs.setdefault(name, []).append(measured([*words, *options.split()])[:2])
            pcp.load(f"pcp-fc{order}.hdf5").save(f"factors{order}-{options.split()[-1]}.hdf5")
    return costs


def modes() -> dict:
    """Inspect silicon at rank 24 and at rank 1."""
    ph3, figures = load("paper/Si"), {}
    for metric in "thermal", "frobenius":
        inspection = pcp.inspect(ph3, factors(ph3, 24, metric=metric), curve=metric == "frobenius")
        single = pcp.inspect(ph3, factors(ph3, 1, metric=metric), curve=False)
        vectors = single.term(0)[2].reshape(3, -1)
        figures[metric] = {
            "symmetry": inspection.symmetry_losses.max(),
            "threefold": single.symmetry_losses[np.equal(single.symbols, "3")].min(),
            "overlaps": np.abs(vectors @ vectors.T)[np.triu_indices(3, 1)].tolist(),
        }
    inspection.plot(DOCS / "images" / "paper-inspect.png", terms=0)
    single.plot(DOCS / "images" / "paper-modes.png", terms=1, panels=False)
    sign_picture("paper-inspect.png")
    sign_picture("paper-modes.png")
    return figures


def series() -> dict:
    """Extrapolate HgTe with default settings, up to the paper's densest mesh."""
    options = f"--ts 300 --fc4 {FC4} --pcp-rank auto --meshes 100 150 200 250 --json series.json"
    words = [*COMMAND, "converge", enter("paper/HgTe"), *options.split()]
    seconds, memory, _ = measured([*words, "--plot", DOCS / "images" / "paper-series.png"])
    sign_picture("paper-series.png")
    return json.loads(Path("series.json").read_text()) | {"whole": seconds, "memory": memory}


def main() -> None:
    """Run the steps, and fill the page."""
    steps = {step.__name__: step for step in (fits, modes, series)}
    steps |= {name: partial(measure, name) for name in SETTINGS}
    (WORK / "paper").mkdir(parents=True, exist_ok=True)
    for name in [word for word in sys.argv[1:] or steps if word != "page"]:
        start = time.perf_counter()
        figures = steps[name]()
        (WORK / "paper" / f"{name}.json").write_text(json.dumps(figures))
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    fill_page()


if __name__ == "__main__":
    main()

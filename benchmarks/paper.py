"""Regenerate the tables and figures of docs/paper.md: `python benchmarks/paper.py [STEP ...]`.

Each step keeps its figures in build/benchmarks/paper. The page is then filled from all that
are there; without arguments, every step is run.
"""

import json
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import COMMAND, FC4, WORK, enter, factors, load, measured
from paper_claims import measure
from paper_page import DOCS, SETTINGS, fill_page, sign_picture

import phono3py_pcp as pcp
from phono3py_pcp.bridge.convert.harmonic import operations_of
from phono3py_pcp.tensors.expansion import expand
from phono3py_pcp.tensors.symmetry import atom_images, cartesian_rotation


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


def material(name: str) -> dict:
    """Return the cost of the default fits, and the figures of the claims."""
    return fit_headline(name, SETTINGS[name][0]) | measure(name)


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
    sign_picture("paper-inspect.png")
    sign_picture("paper-modes.png")
    return figures


def series() -> dict:
    """Extrapolate HgTe with default settings, up to the paper's densest mesh."""
    words = [
        *COMMAND,
        "converge",
        enter("paper/HgTe"),
        "--ts",
        300,
        "--fc4",
        FC4,
        "--pcp-rank",
        "auto",
    ]
    words += ["--meshes", 100, 150, 200, 250, "--json", "series.json"]
    seconds, memory, _ = measured([*words, "--plot", DOCS / "images" / "paper-series.png"])
    sign_picture("paper-series.png")
    return json.loads(Path("series.json").read_text()) | {"whole": seconds, "memory": memory}


def main() -> None:
    """Run the steps, and fill the page."""
    steps = {name: lambda name=name: material(name) for name in SETTINGS} | {
        f.__name__: f for f in (modes, series)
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

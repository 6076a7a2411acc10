"""What the benchmarks share. They work in build/benchmarks, on copies of the data."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import phono3py
from phono3py import Phono3py

import phono3py_pcp as pcp

ROOT = Path(__file__).resolve().parents[1]
SHARED, PAPER, WORK = (
    ROOT.parent / "shared" / "data",
    ROOT / "examples" / "paper",
    ROOT / "build" / "benchmarks",
)
FC4 = "FORCE_CONSTANTS_4TH.xz"
TEMPERATURES = [100, 300, 1000]
COMMAND = [sys.executable, "-m", "phono3py_pcp"]
# A process inherits its parent's peak memory, so a small one starts what is measured.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(status, time.perf_counter() - start, usage.ru_maxrss)
"""


def enter(name: str) -> str:
    """Go to the working copy of a data set, or of `paper/NAME`; return the name of its yaml."""
    source = PAPER / name[6:] if name.startswith("paper/") else SHARED / name
    if not source.is_dir():
        raise SystemExit(f"This benchmark needs the data in {source}.")
    (WORK / name).mkdir(parents=True, exist_ok=True)
    os.chdir(WORK / name)
    for path in source.iterdir():
        if path.is_file() and not Path(path.name).exists():
            shutil.copyfile(path, path.name)
    return next(source.glob("phono3py*.yaml*")).name


def load(name: str) -> Phono3py:
    """Return a data set's object, with the command's cutoff frequency."""
    yaml = enter(name)
    if not Path("fc3.hdf5").exists():
        subprocess.run([*COMMAND, yaml], check=True, capture_output=True)
    ph3 = phono3py.load(yaml, produce_fc=False)
    ph3._cutoff_frequency = 0.01
    return ph3


def factors(
    ph3: Phono3py, rank: int | str, source: str | None = None, **options: Any
) -> pcp.Factors:
    """Return factors with their tensor, fitting them only the first time."""
    tensor = pcp.compress(ph3, source, rank="full")
    path = Path("-".join(map(str, [f"factors{tensor.order}", rank, *options.values()])) + ".hdf5")
    if not path.exists():
        pcp.compress(ph3, tensor, rank=rank, verbose=False, **options).save(path)
    return replace(pcp.load(path), source=tensor)


def prepared_si4_command(size: int) -> list[str]:
    """Store Si4's factors of both orders; return the command that uses them on a size³ mesh."""
    ph3 = load("Si4")
    factors(ph3, 24).save("pcp-fc3.hdf5")
    factors(ph3, 48, FC4).save("pcp-fc4.hdf5")
    options = f"--br --ts 300 --mesh {size} {size} {size} --pcp-rank 24 --fc4 {FC4} --pcp-rank4 48"
    return [*COMMAND, "phono3py.yaml", *options.split()]


def conductivity(
    ph3: Phono3py, mesh: Sequence[int], temperatures: Any = (300,), **options: Any
) -> tuple[Any, float]:
    """Return the result, and the seconds of `init_phph_interaction` plus the run."""
    ph3.mesh_numbers = mesh
    start = time.perf_counter()
    ph3.init_phph_interaction()
    ph3.run_thermal_conductivity(temperatures=temperatures, boundary_mfp=1e6, **options)
    return ph3.thermal_conductivity, time.perf_counter() - start


def warm(
    ph3: Phono3py, mesh: Sequence[int], temperatures: Any = (300,), **options: Any
) -> tuple[Any, float]:
    """Like `conductivity`, after a small run that loads the compiled kernels."""
    conductivity(ph3, [3, 3, 3], **options)
    return conductivity(ph3, mesh, temperatures, **options)


def measured(words: Sequence[Any], **environment: str) -> tuple[float, float, str]:
    """Run a process; return its seconds, its peak memory in GB, and its output."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, words)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    status, seconds, kilobytes = map(float, figures.split())
    if status:
        raise SystemExit(f"{words} failed:\n{output[-2000:]}")
    return seconds, kilobytes * 1024 / 1e9, output


def kappa_errors(kappa: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the relative errors of the diagonal."""
    return kappa[..., :3] / expected[..., :3] - 1


def label(mesh: Sequence[int]) -> str:
    """Return a mesh as 19³ or 15×15×9."""
    return f"{mesh[0]}³" if len(set(mesh)) == 1 else "×".join(map(str, mesh))


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"No section {unknown.pop()}; there are {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(f"\n## {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()

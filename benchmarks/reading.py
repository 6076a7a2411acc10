"""Time and memory of reading ShengBTE text, against its size: `python benchmarks/reading.py`."""

import lzma
import time
import tracemalloc
from pathlib import Path

from common import FC4, header, load, row

import phono3py_pcp as pcp


def measure(ph3, title: str, path: str, megabytes: float) -> None:
    """Read and check a file twice: once for the time, once for the memory."""
    start = time.perf_counter()
    pcp.compress(ph3, path, rank="full")
    seconds = time.perf_counter() - start
    tracemalloc.start()
    pcp.compress(ph3, path, rank="full")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row(title, f"{megabytes:.1f}", f"{seconds:.2f}", f"{peak / 1e6:.0f}")


if __name__ == "__main__":
    header("file", "MB of text", "seconds", "peak MB")
    silicon = load("Si4")
    count, blocks = lzma.decompress(Path(FC4).read_bytes()).decode().split("\n", 1)
    for copies in 1, 10:  # repeated blocks add up, so the tensor keeps its symmetry
        size = Path("text").write_text(f"{copies * int(count)}\n" + copies * blocks)
        measure(silicon, f"Si4's fc4 × {copies}", "text", size / 1e6)
    telluride = load("PbTe4")
    measure(telluride, "PbTe4's fc4, xz", FC4, len(lzma.decompress(Path(FC4).read_bytes())) / 1e6)

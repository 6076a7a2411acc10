"""Stated limits on input, and the memory check that precedes long work."""

from __future__ import annotations

from pathlib import Path

import psutil

from phono3py_pcp.errors import PCPError

MOST_RANK = 4096
MOST_ATOMS = 256  # in the primitive cell
MOST_BLOCKS = 20_000_000  # in a text file
MOST_TEXT_BYTES = 16 * 2**30  # after decompression
MOST_SAMPLES = 2**32
_TRIFLE = 1e8  # bytes


def available_memory() -> float:
    """Return the bytes that this process may still take, within its container or batch job."""
    available = float(psutil.virtual_memory().available)
    try:
        group = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip("/\n")
        folder = Path("/sys/fs/cgroup", group)
        for limit in (parent / "memory.max" for parent in (folder, *folder.parents)):
            if limit.is_file() and (text := limit.read_text().strip()).isdigit():
                available = min(available, int(text) - psutil.Process().memory_info().rss)
    except OSError:  # no control groups on this system
        pass
    return available


def require_memory(num_bytes: float, work: str, remedy: str) -> None:
    """Refuse work that cannot fit in memory."""
    if num_bytes < _TRIFLE:
        return
    available = available_memory()
    if num_bytes > available:
        raise PCPError(
            f"{work} needs about {num_bytes / 1e9:.3g} GB of memory, but only "
            f"{available / 1e9:.3g} GB is available. {remedy}".rstrip()
        )

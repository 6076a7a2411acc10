"""What all pictures share."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from phono3py_pcp.formats.files import write_whole


def save(figure: Figure, path: Path) -> None:
    """Write a figure, whole or not at all, in the format that its name says."""
    with write_whole(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower() or "png", dpi=130)


def literal(text: str) -> str:
    """Keep matplotlib from reading a file's name as mathematics, or hiding it from the legend."""
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))

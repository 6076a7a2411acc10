"""`phono3py-pcp plot`: the picture of κ files."""

from __future__ import annotations

import argparse

from phono3py_pcp.analysis.plotting import plot
from phono3py_pcp.cli import common
from phono3py_pcp.parallel.communicator import Communicator


def main(argv: list[str], communicator: Communicator) -> None:
    """Write the picture."""
    parser = argparse.ArgumentParser(
        prog="phono3py-pcp plot",
        description="Draw kappa against temperature, the rates of each order against frequency, "
        "and kappa accumulated by mean free path.",
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="kappa files; the first gives rates and paths")
    add(
        "--output",
        "--plot",
        type=common.picture,
        default="pcp-plot.png",
        metavar="FILE",
        help=".png, .pdf or .svg (default: pcp-plot.png)",
    )
    add(
        "--temperature",
        type=float,
        default=300.0,
        metavar="KELVIN",
        help="of the rates and paths (default: 300)",
    )
    args = parser.parse_args(argv)
    common.check_outputs(args.output)
    plot(*args.files, output=args.output, temperature=args.temperature)
    print(f'The picture was written into "{args.output}".')

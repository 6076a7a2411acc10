"""`phono3py-pcp export`: write factors, expanded, or force constants for other codes."""

from __future__ import annotations

from pathlib import Path

from phono3py_pcp.cli import common, config
from phono3py_pcp.cli.options import given_options
from phono3py_pcp.errors import PCPError
from phono3py_pcp.parallel.communicator import Communicator
from phono3py_pcp.workflow import api
from phono3py_pcp.workflow.sources import read_source


def main(argv: list[str], communicator: Communicator) -> None:
    """Write the tensor that `--pcp-fc3` or `--fc4` names."""
    description = "Write the factors or force constants of --pcp-fc3 or --fc4 in another format."
    parser = common.build_parser("export", description, figures=False)
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="a name in .hdf5 for phono3py's layout, any other for ShengBTE text",
    )
    args = config.parse(parser, argv)
    if args.output is None or set(given_options(args)) - {"--pcp-fc-cell"} not in (
        {"--pcp-fc3"},
        {"--fc4"},
    ):
        raise PCPError(
            "export takes --output and one of --pcp-fc3 and --fc4, perhaps with --pcp-fc-cell."
        )
    common.check_outputs(args.output)
    ph3 = common.load_crystal(args, needs_fc3=False)
    order = 3 if args.fc4 is None else 4
    api.export(
        ph3,
        read_source(ph3, args.pcp_fc3 or args.fc4, order=order, cell=args.pcp_fc_cell),
        args.output,
    )
    common.printer(args)(f'fc{order} was written into "{args.output}".')

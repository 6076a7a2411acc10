"""`phono3py-pcp compare`: PCP beside uncompressed phono3py, by running both or from κ files."""

from __future__ import annotations

import argparse
from pathlib import Path

import h5py

from phono3py_pcp.analysis.comparison import Comparison, Plan, compare_files, run_comparison
from phono3py_pcp.cli import common, config
from phono3py_pcp.cli.options import Request, given_options
from phono3py_pcp.errors import PCPError
from phono3py_pcp.scattering.team import Team

_DESCRIPTION = (
    "Run uncompressed phono3py and PCP with the same arguments, at each rank that --pcp-rank "
    "lists. Or name kappa files in place of the yaml, the reference first."
)


def main(argv: list[str], team: Team) -> None:
    """Print the comparison, and write its JSON and its picture."""
    parser = common.build_parser("compare", _DESCRIPTION, several_ranks=True)
    common.add_plot_option(parser, "pcp-compare.png")
    parser.set_defaults(json=Path("pcp-compare.json"))
    args = config.parse(parser, argv)
    common.check_outputs(args.json, args.plot)
    if len(args.filename) > 1:
        if given := given_options(args):
            raise PCPError(f"{given[0]} has no effect on a comparison of files.")
        comparison = compare_files(*args.filename)
    elif args.filename and h5py.is_hdf5(args.filename[0]):
        raise PCPError("Name two kappa files, the reference first.")
    else:
        comparison = _run(args)
    print(comparison)
    common.write_json(args.json, comparison.to_dict())
    common.draw(comparison, args.plot)


def _run(args: argparse.Namespace) -> Comparison:
    ranks = {3: args.pcp_rank or ["auto"], 4: args.pcp_rank4 or [None]}
    # One request stands for all; a rank that is fitted lets it accept the options of a fit.
    first = {order: min(listed, key=lambda rank: rank == "full") for order, listed in ranks.items()}
    request = Request(
        argparse.Namespace(**vars(args) | {"pcp_rank": first[3], "pcp_rank4": first[4]})
    )
    fits = {
        n: [None if rank == "full" else request.fit_settings(rank) for rank in ranks[n]]
        for n in ranks
    }
    job = common.load_job(args, "compare")
    plan: Plan = {n: (request.read(job.ph3, n, needs_source=True), fits[n]) for n in request.files}
    by_phono3py = args.fc4 is None and args.pcp_fc3 is None
    return run_comparison(
        job, plan, request.rate_settings, common.printer(args), by_phono3py=by_phono3py
    )

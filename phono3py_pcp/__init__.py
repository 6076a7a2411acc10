"""Fast three- and four-phonon scattering for phono3py, from compressed force constants."""

from phono3py_pcp.analysis.comparison import compare, compare_files
from phono3py_pcp.analysis.convergence import converge
from phono3py_pcp.analysis.inspection import inspect
from phono3py_pcp.analysis.plotting import plot
from phono3py_pcp.bridge.hooks.methods import detach
from phono3py_pcp.cli.options import add_arguments, attach_from_args
from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.formats.factors import Factors, load
from phono3py_pcp.workflow.api import attach, compress, evaluate, export, scph
from phono3py_pcp.workflow.importing import import_calculation
from phono3py_pcp.workflow.regression import force_constants
from phono3py_pcp.workflow.snapshots import thermal_snapshots

__all__ = [
    "Factors",
    "PCPError",
    "PCPWarning",
    "add_arguments",
    "attach",
    "attach_from_args",
    "compare",
    "compare_files",
    "compress",
    "converge",
    "detach",
    "evaluate",
    "export",
    "force_constants",
    "import_calculation",
    "inspect",
    "load",
    "plot",
    "scph",
    "thermal_snapshots",
]

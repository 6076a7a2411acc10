"""Fast three- and four-phonon scattering for phono3py, from compressed force constants."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
# Each is imported on first use, so that a command of seconds loads only what it needs.
_MODULES = {
    "analysis.comparison": ("compare", "compare_files"),
    "analysis.convergence": ("converge",),
    "analysis.inspection": ("inspect",),
    "analysis.plotting": ("plot",),
    "bridge.hooks.methods": ("detach",),
    "cli.options": ("add_arguments", "attach_from_args"),
    "errors": ("PCPError", "PCPWarning"),
    "formats.factors": ("Factors", "load"),
    "workflow.api": ("attach", "compress", "evaluate", "export", "scph"),
    "workflow.importing": ("import_calculation",),
    "workflow.regression": ("force_constants",),
    "workflow.snapshots": ("thermal_snapshots",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Fast three- and four-phonon scattering for phono3py, from compressed force constants."""

from phono3py_pcp.api import attach, compress, export
from phono3py_pcp.bridge.attachment import detach
from phono3py_pcp.cli.options import add_arguments, attach_from_args
from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.formats.factors import Factors, load

__all__ = [
    "Factors",
    "PCPError",
    "PCPWarning",
    "add_arguments",
    "attach",
    "attach_from_args",
    "compress",
    "detach",
    "export",
    "load",
]

"""The command `phono3py-pcp`: phono3py with the PCP options, or one of our subcommands."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.scattering.team import Team, launched_team

SUBCOMMANDS = ("compress", "compare", "converge", "inspect", "export")
_INTERRUPTED = 130


def main(argv: list[str] | None = None) -> None:
    """Run the command; bad input ends it with a message and a non-zero status."""
    if argv is None:
        argv = sys.argv[1:]
        atexit.register(gc.freeze)  # a last search for cycles among torch's objects takes 0.5 s
    name = argv[0] if argv and argv[0] in SUBCOMMANDS else "run"
    team = Team()
    if hasattr(sys.stdout, "reconfigure"):  # an ASCII terminal must not fail on κ or Å
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        try:
            team = launched_team()
            warnings.showwarning = _plain_warnings(warnings.showwarning, team)
            if not team.is_leader:
                sys.stdout = open(os.devnull, "w")  # noqa: SIM115
            if team.size > 1 and name not in ("run", "converge"):
                raise PCPError(f"{name} runs in one process: start it without mpiexec.")
            import_module(f"phono3py_pcp.cli.{name}").main(argv[name != "run" :], team)
        except (PCPError, MemoryError) as error:
            _fail(f"phono3py-pcp: error: {error or 'out of memory'}", 1, team)
        except KeyboardInterrupt:
            _fail("phono3py-pcp: interrupted.", _INTERRUPTED, team)
        except SystemExit as exit_:
            if exit_.code and team.size > 1:
                _fail(f"phono3py-pcp: rank {team.rank} stopped.", 1, team)
            raise
        except Exception:
            if team.size > 1:
                _fail(traceback.format_exc(), 1, team)
            raise


def _fail(message: str, status: int, team: Team) -> None:
    sys.stdout.flush()
    team.let_leader_fail_first()
    print(message, file=sys.stderr, flush=True)
    team.abort(status)
    sys.exit(status)


def _plain_warnings(show_other: Callable[..., None], team: Team) -> Callable[..., None]:
    def show(message: Any, category: type[Warning], *args: Any, **options: Any) -> None:
        if team.is_leader and issubclass(category, PCPWarning):
            print(f"phono3py-pcp: warning: {message}", file=sys.stderr, flush=True)
        elif team.is_leader:
            show_other(message, category, *args, **options)

    return show

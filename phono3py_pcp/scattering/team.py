"""The processes that share a run: one, or the ranks that `mpiexec` or `srun` started."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from phono3py_pcp.devices import requested_threads, usable_cores
from phono3py_pcp.errors import PCPError

# Set by Open MPI, by MPICH and Intel MPI, and by srun.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_GRACE_SECONDS, _FORWARDING_SECONDS = 5.0, 1.0
T = TypeVar("T")


class Team:
    """An MPI communicator, or with None this process alone."""

    def __init__(self, communicator: Any = None, ranks_on_node: int = 1) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1
        # Ranks that are not pinned to cores of their own must share those of the node.
        shared = (os.cpu_count() or 1) // ranks_on_node
        self.threads = requested_threads() or max(1, min(usable_cores(), shared))

    @property
    def is_leader(self) -> bool:
        """Whether this is the process that fits, prints and writes."""
        return self.rank == 0

    def from_leader(self, compute: Callable[[], T]) -> T:
        """Compute on the leader alone, and give all ranks the result."""
        result: Any = compute() if self.is_leader else None
        return self._meet().bcast(result) if self._communicator else result

    def gather(self, own: T) -> list[T]:
        """Give all ranks the values of all ranks."""
        return self._meet().allgather(own) if self._communicator else [own]

    def _meet(self) -> Any:
        """Wait for all ranks asleep; MPI's own waiting spins on a core that another could use."""
        request = self._communicator.Ibarrier()
        while not request.Test():
            time.sleep(1e-3)
        return self._communicator

    def let_leader_fail_first(self) -> None:
        """Wait a moment: if the leader meets the same error, it alone reports it."""
        if not self.is_leader:
            time.sleep(_GRACE_SECONDS)

    def abort(self, status: int) -> None:
        """End every rank; the others would wait for this one for ever."""
        if self._communicator:
            # The launcher drops the output that it has not yet read, the error message with it.
            time.sleep(_FORWARDING_SECONDS)
            self._communicator.Abort(status)


@cache
def launched_team() -> Team:
    """Return the team that this process was started in. MPI is loaded only if there is one."""
    sizes = (os.environ.get(variable, "") for variable in _SIZE_VARIABLES)
    expected = next((int(size) for size in sizes if size.isdecimal()), 1)
    if expected == 1:
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise PCPError(
            f"The command was started as {expected} MPI ranks, but mpi4py cannot be loaded "
            f"({error}). Install phono3py-pcp with the extra [mpi]."
        ) from error
    world = MPI.COMM_WORLD
    if world.size != expected:
        raise PCPError(
            f"The command was started as {expected} ranks, but mpi4py sees {world.size}. "
            "Use the launcher of the MPI library that mpi4py runs on."
        )
    return Team(world, world.Split_type(MPI.COMM_TYPE_SHARED).size)

"""Displaced supercells with their forces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phono3py_pcp.tensors.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Arrays (snapshots, atoms, 3), with the atoms in the order of the supercell."""

    displacements: Floats  # Å
    forces: Floats  # eV/Å
    names: tuple[str, ...]  # for messages

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def joined(cls, parts: Sequence[Snapshots]) -> Snapshots:
        """Return several sets as one."""
        return cls(
            np.concatenate([part.displacements for part in parts]),
            np.concatenate([part.forces for part in parts]),
            tuple(name for part in parts for name in part.names),
        )

    def only(self, kept: Bools) -> Snapshots:
        """Return some of the snapshots."""
        names = tuple(name for name, is_kept in zip(self.names, kept, strict=True) if is_kept)
        return Snapshots(self.displacements[kept], self.forces[kept], names)

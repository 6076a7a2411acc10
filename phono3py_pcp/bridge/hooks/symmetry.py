"""A symmetry search that leaves its slowest part until somebody needs it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

from phonopy.structure.symmetry import Symmetry

from phono3py_pcp.bridge.hooks.table import replaced


class LazySymmetry(Symmetry):
    """Finds how the operations permute the atoms on first use.

    That takes time as the cube of a supercell's size, and only making force constants needs it.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        del self._map_operations

    def __getattr__(self, name: str) -> Any:
        if name not in ("_atomic_permutations", "_map_operations"):
            raise AttributeError(name)
        super()._set_atomic_permutations()
        self._map_operations = super()._get_map_operations_from_permutations()
        return vars(self)[name]

    def _set_atomic_permutations(self) -> None:
        """Wait for `__getattr__`."""

    def _get_map_operations_from_permutations(self) -> Any:
        """Wait for `__getattr__`."""


def lazy_symmetry() -> AbstractContextManager[None]:
    """Give the Phono3py objects that are made meanwhile the lazy search."""
    return replaced(Symmetry=LazySymmetry)

"""Standing in for a name inside phono3py while one call lasts.

phono3py has no hook for scattering, options or output, so the bridge borrows a few of its
module-level names. tests/test_seams.py lists them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


@contextmanager
def replaced(module: ModuleType, **replacements: object) -> Iterator[None]:
    """Set names of a module, and put back what was there."""
    names = vars(module)
    originals = {name: names[name] for name in replacements if name in names}
    if missing := replacements.keys() - originals.keys() - {"open"}:
        raise RuntimeError(f"{module.__name__} lacks {missing}: this phono3py is not supported.")
    names.update(replacements)
    try:
        yield
    finally:
        for name in replacements:
            del names[name]
        names.update(originals)

"""Compiled kernels on disk, keyed on every source file that went into them.

numba's own cache looks only at the file of a kernel. After an upgrade it would keep machine
code whose inlined helpers, in other files, have changed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from phono3py_pcp.errors import PCPWarning
from phono3py_pcp.release import source_digest


class _KeyedOnSources(caching.CompileResultCacheImpl):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.digest = source_digest(function.__module__)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        # In the name, not in the index: an old index may name types that no longer exist.
        self.prefix = f"{fullname}-"
        return super().get_filename_base(self.prefix + self.digest, abiflags)


class _Cache(caching.FunctionCache):
    """A damaged or unwritable cache costs a compilation, never the run."""

    _impl_class = _KeyedOnSources

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, for a tenth of a short run.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling a torn file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            _warn_of_no_cache()
        with suppress(OSError):
            for path in Path(self.cache_path).glob(f"{self._impl.prefix}*.nb[ci]"):
                if self._impl.digest not in path.name:
                    path.unlink()


class _NoCache(caching.NullCache):
    def save_overload(self, signature: Any, compiled: Any) -> None:
        _warn_of_no_cache()


def _warn_of_no_cache() -> None:
    warnings.warn(
        "The compiled kernels cannot be stored, so each run compiles them again. Set "
        "NUMBA_CACHE_DIR to a folder that can be written.",
        PCPWarning,
        stacklevel=1,
    )


def compile_cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit(function)`, cached on disk where some folder can be written."""
    dispatcher = numba.njit(function, **options)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # numba has found no folder
        dispatcher._cache = _NoCache()
    return dispatcher

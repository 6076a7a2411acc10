"""Which release this is, down to its sources: an install from git keeps the version number."""

from __future__ import annotations

import hashlib
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^ *from phono3py_pcp([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def release() -> str:
    """Return the version, with a digest of all sources."""
    return f"{version('phono3py-pcp')}+{_digest(set(_PACKAGE.rglob('*.py')))}"


@cache
def source_digest(module: str) -> str:
    """Return a digest of one of our modules and of all ours that it imports, however indirectly."""
    found: set[Path] = set()
    waiting = [_PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported_by(path)
    return _digest(found)


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imported_by(path: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(_source(path)):
        stem = _PACKAGE.joinpath(*module.decode().split("."))
        if stem.is_dir():
            found += [stem / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            found.append(stem.with_suffix(".py"))
    return [path for path in found if path.is_file()]


def _digest(paths: set[Path]) -> str:
    return hashlib.sha256(b"\0".join(map(_source, sorted(paths)))).hexdigest()[:16]

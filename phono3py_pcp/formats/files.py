"""Files that are written whole or not at all, and HDF5 files that fail clearly."""

from __future__ import annotations

import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from phono3py_pcp.errors import PCPError


class _Draft(io.FileIO):
    """A new file that holds back a write error until it is asked for.

    HDF5 cannot close a file after a failed write, and may crash trying.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0


@contextmanager
def write_whole(
    path: str | os.PathLike[str], *, before_replace: Callable[[], None] | None = None
) -> Iterator[io.FileIO]:
    """Yield a binary file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    draft_path = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with _open_draft(draft_path) as draft:
            try:
                yield draft
            finally:
                if draft.error is not None:
                    raise draft.error
            os.fsync(draft.fileno())
            if isinstance(draft.name, int):
                _give_name(draft, draft_path)
        if target.exists():
            shutil.copymode(target, draft_path)
        if before_replace is not None:
            before_replace()
        draft_path.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        if os.path.exists(draft_path):
            draft_path.unlink()


def check_writable(path: Path) -> None:
    """Refuse, before long work, a file that could not be written after it."""
    try:
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise _cannot_write(path, error) from error


def _cannot_write(path: str | os.PathLike[str], error: OSError) -> PCPError:
    return PCPError(f"Cannot write {path}: {error.strerror or error}. No earlier file was changed.")


def _open_draft(path: Path) -> _Draft:
    """Open a file that, where Linux allows, has no name: a killed run then leaves nothing."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return _Draft(os.open(path.parent, os.O_TMPFILE | os.O_RDWR, 0o666), "r+")
    return _Draft(path, "x+")


def _give_name(draft: _Draft, path: Path) -> None:
    try:
        # Naming a folder makes Python call linkat, which follows the link to the open file.
        os.link(f"/proc/self/fd/{draft.fileno()}", path, src_dir_fd=draft.fileno())
    except OSError:  # a file system without hard links
        draft.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(draft, copy)


@contextmanager
def write_hdf5(
    path: str | os.PathLike[str], *, before_replace: Callable[[], None] | None = None
) -> Iterator[h5py.File]:
    """Yield a new HDF5 file that is written whole or not at all."""
    with write_whole(path, before_replace=before_replace) as draft, h5py.File(draft, "w") as file:
        yield file


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with write_whole(path) as draft:
        draft.write(text.encode())


def free_name(path: Path, label: str) -> Path:
    """Return a name like `kappa-m111.label.hdf5` that no file has yet."""
    candidate, number = path.with_suffix(f".{label}{path.suffix}"), 1
    while candidate.exists():
        number += 1
        candidate = path.with_suffix(f".{label}-{number}{path.suffix}")
    return candidate


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    if not Path(path).is_file():
        raise PCPError(f"{path}: {'it is a folder' if Path(path).is_dir() else 'no such file'}.")
    try:
        yield
    except PCPError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise UnreachableError(f"{path}: cannot be read ({error.strerror or error}).") from error


@contextmanager
def read_hdf5(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open an HDF5 file to read, without a lock where none can be had.

    Cluster file systems often have no locks, and a viewer may hold one. Ours are replaced
    whole, never changed in place, so they need none.
    """
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if "lock" not in str(error).lower().replace("block", ""):
                raise
            file = h5py.File(stack.enter_context(open(path, "rb")), "r")
        yield stack.enter_context(file)


@contextmanager
def open_hdf5(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open an HDF5 file to read, reporting damage as a `PCPError`."""
    with reading(path):
        try:
            with read_hdf5(path) as file:
                yield file
        except PCPError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            if getattr(error, "errno", None):  # the system's complaint, not HDF5's
                raise
            raise PCPError(f"not a complete HDF5 file of the expected kind ({error}).") from error


class UnreachableError(PCPError):
    """A file that the system will not give us now. It may be sound, so it is left as it is."""


class NewerFormatError(PCPError):
    """A file from a later release, which must be neither guessed at nor replaced."""


def check_format(file: h5py.File, name: str, version: int) -> None:
    """Refuse a file that is not one of ours of the named kind, or that is too new."""
    if str(file.attrs.get("format")) != name:
        raise PCPError(f"it does not hold {name}.")
    if (found := int(file.attrs["format_version"])) > version:
        raise NewerFormatError(
            f"it has format version {found}, which is newer than this release reads ({version}). "
            "Upgrade phono3py-pcp."
        )

"""Finished grid points of a long run, kept in a folder until the run is complete."""

from __future__ import annotations

import hashlib
import secrets
import shutil
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import h5py
import numpy as np

from phono3py_pcp.errors import PCPError, PCPWarning
from phono3py_pcp.formats.files import NewerFormatError, check_format, open_hdf5, write_hdf5
from phono3py_pcp.release import release

FORMAT, VERSION = "phono3py-pcp checkpoint", 2
_PREFIX = "pcp-checkpoint-"
_SECONDS_BETWEEN_PARTS = 3.0
_SECONDS_PER_SECOND_RUN = 0.01  # a run of hours writes a part every minute or so
# Rows of a matrix are kept only if computing them takes far longer than writing them.
_LEAST_SECONDS, _BYTES_PER_SECOND = 1.0, 2e7


def of_other_releases(parent: Path) -> list[Path]:
    """Return the checkpoints in a folder that this release has not written."""
    return [folder for folder in sorted(parent.glob(f"{_PREFIX}*")) if _is_foreign(folder)]


def _is_foreign(folder: Path) -> bool:
    for path in (*folder.glob("*.hdf5"), *folder.glob("*.rows")):
        try:
            with open_hdf5(path) as file:
                check_format(file, FORMAT, VERSION)
                return bool(file.attrs.get("release") != release())
        except NewerFormatError:
            return True
        except PCPError:
            continue
    return False


def _named(name: str, item: h5py.Group | h5py.Dataset) -> Iterable[tuple[str, np.ndarray]]:
    if isinstance(item, h5py.Dataset):
        return [(name, item[()])]
    return zip(item["names"].asstr()[()], item["records"][()], strict=True)


class Checkpoint:
    """Named results of the run with one digest. Each part is a small file, written whole."""

    def __init__(self, parent: Path, digest: str) -> None:
        self.folder = parent / (_PREFIX + digest[:16])
        self._digest = digest
        self._waiting: dict[tuple, dict[str, tuple[np.ndarray, ...]]] = {}  # by layout and name
        self._start = self._last_write = time.monotonic()
        self._failed = False

    def read(self) -> dict[str, np.ndarray]:
        """Return all that earlier runs have added. An unreadable part is computed again."""
        parts = map(self._read, sorted(self.folder.glob("*.hdf5")))
        return {name: record for part in parts for name, record in part.items()}

    def rows(
        self, name: str, compute: Callable[[], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """Return large arrays, from a file of their own that only the rank in need of it reads."""
        path = self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.rows"
        if path.exists() and (arrays := self._read(path)):
            return arrays
        start, arrays = time.monotonic(), compute()
        size = sum(array.nbytes for array in arrays.values())
        if time.monotonic() - start > max(_LEAST_SECONDS, size / _BYTES_PER_SECOND):
            self._write(path, arrays)
        return arrays

    @property
    def num_rows(self) -> int:
        """The files that `rows` has written."""
        return len(list(self.folder.glob("*.rows")))

    def add(self, name: str, fields: dict[str, np.ndarray]) -> None:
        """Keep a result as one record of named arrays; it reaches the disk with the next part."""
        dtype = tuple((field, array.dtype, array.shape) for field, array in fields.items())
        self._waiting.setdefault(dtype, {})[name] = tuple(fields.values())
        now = time.monotonic()
        pause = max(_SECONDS_BETWEEN_PARTS, _SECONDS_PER_SECOND_RUN * (now - self._start))
        if now - self._last_write >= pause:
            self.flush()

    def flush(self) -> None:
        """Write what is waiting. If that fails, the run goes on without a checkpoint."""
        waiting, self._waiting = self._waiting, {}
        if waiting:
            arrays = {}  # a dataset for each record would take longer than most results do
            for group, (dtype, records) in enumerate(waiting.items()):
                arrays[f"{group}/names"] = np.array(list(records), dtype=bytes)
                arrays[f"{group}/records"] = np.array(list(records.values()), list(dtype))
            self._write(self.folder / f"{secrets.token_hex(8)}.hdf5", arrays)
            self._last_write = time.monotonic()

    def remove(self) -> None:
        """Delete the folder, once the results are safe elsewhere."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self, path: Path) -> dict[str, np.ndarray]:
        try:
            with open_hdf5(path) as file:
                check_format(file, FORMAT, VERSION)
                if file.attrs["digest"] == self._digest:
                    return dict(pair for item in file.items() for pair in _named(*item))
        except PCPError as error:
            warnings.warn(f"{error} That part is computed again.", PCPWarning, stacklevel=3)
        return {}

    def _write(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        if self._failed:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with write_hdf5(path) as file:
                file.attrs.update(format=FORMAT, format_version=VERSION, digest=self._digest)
                file.attrs["release"] = release()
                file.update(arrays)
        except (OSError, PCPError) as error:
            self._failed = True
            warnings.warn(
                f"The run goes on without a checkpoint. {error}", PCPWarning, stacklevel=2
            )

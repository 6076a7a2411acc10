"""Permanents of small matrices whose entries are whole arrays."""

from __future__ import annotations

from collections.abc import Sequence

from phono3py_pcp.tensors.arrays import AnyArray


class Permanents:
    """The permanent and the minors of a square matrix, sharing sub-permanents."""

    def __init__(self, entries: Sequence[Sequence[AnyArray]]) -> None:
        self._entries = entries
        self._all = tuple(range(len(entries)))
        self._known: dict[tuple[tuple[int, ...], tuple[int, ...]], AnyArray] = {}

    def whole(self) -> AnyArray:
        """Return the permanent."""
        return self.minor(self._all, self._all)

    def minor(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> AnyArray:
        """Return the permanent of the given rows and columns."""
        first = self._entries[rows[0]]
        if len(rows) == 1:
            return first[columns[0]]
        if (rows, columns) not in self._known:
            terms = (first[j] * self.minor(rows[1:], without(columns, j)) for j in columns)
            total = next(terms)
            for term in terms:
                total += term
            self._known[rows, columns] = total
        return self._known[rows, columns]


def without(indices: Sequence[int], *dropped: int) -> tuple[int, ...]:
    """Return the indices that are not among `dropped`."""
    return tuple(index for index in indices if index not in dropped)

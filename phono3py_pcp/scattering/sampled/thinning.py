"""Dropping light processes at random. Those that stay grow heavier, which leaves no bias."""

from __future__ import annotations

import numpy as np

from phono3py_pcp.scattering import process_lists as process_list
from phono3py_pcp.simd.vectors import kernel
from phono3py_pcp.tensors.arrays import Floats, Ints

_LIGHT = 1.25  # times the mean weight of a mode's processes; picked on silicon at 100³


def thinned(
    rows: Ints, processes: Ints, weights: Floats, slots: int, random: np.random.Generator | None
) -> tuple[Ints, Ints, Floats]:
    """Return what stays, sorted by slot, and spoil the input. Without a generator, all stay."""
    light, chances = 0.0, np.zeros(len(rows), np.float32)
    if random is not None:
        light, chances = _LIGHT, random.random(len(rows), np.float32)
    kept = np.empty_like(rows), np.empty_like(processes), np.empty_like(weights)
    scratch = np.zeros((2, slots)), np.zeros(slots + 1, int)
    count = _thin(rows, processes, weights, chances, light, *scratch, *kept)
    return kept[0][:count], kept[1][:count], kept[2][:count]


@kernel
def _thin(
    rows: Ints,
    processes: Ints,
    weights: Floats,
    chances: Floats,
    light: float,
    totals: Floats,
    places: Ints,
    kept_rows: Ints,
    kept_processes: Ints,
    kept_weights: Floats,
) -> int:
    """Keep a process under the threshold of its mode with the chance weight / threshold."""
    for index, process in enumerate(processes):
        slot = process_list.unpack(process)[1]
        totals[0, slot] += weights[index]
        totals[1, slot] += 1
    thresholds, count = totals[0], 0
    for slot in range(len(thresholds)):
        thresholds[slot] *= light / max(totals[1, slot], 1)
    for index, process in enumerate(processes):
        slot, weight = process_list.unpack(process)[1], weights[index]
        rows[count], processes[count], weights[count] = rows[index], process, weight
        is_kept = weight > chances[index] * thresholds[slot]
        count += is_kept
        places[slot + 1] += is_kept
    for slot in range(len(thresholds)):
        places[slot + 1] += places[slot]
    for index in range(count):
        slot = process_list.unpack(processes[index])[1]
        at, places[slot] = places[slot], places[slot] + 1
        kept_rows[at], kept_processes[at] = rows[index], processes[index]
        kept_weights[at] = max(weights[index], thresholds[slot])
    return count

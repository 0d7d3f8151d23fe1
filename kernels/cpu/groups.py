"""Sorting rows into groups, slicing those, and the prior for thin ones. ``cuda/groups.cu`` documents the arguments."""

import math

from gpu_vr.kernels.cpu.lanes import Pointer, is_null


# fmt: off
def sort_rows(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    labels: Pointer, rows: int, runs: int, counts: Pointer, order: Pointer,
) -> None:
    # fmt: on
    """A pass of a counting sort. It counts each run's labels, or given ``order``, puts the rows in their places."""
    for run in range(begin, end):
        for row in range(rows * run // runs, rows * (run + 1) // runs):
            at = int(labels[row]) * runs + run
            if not is_null(order):
                order[counts[at]] = row
            counts[at] += 1


# fmt: off
def scan_counts(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    counts: Pointer, groups: int, runs: int, offsets: Pointer, sizes: Pointer,
) -> None:
    # fmt: on
    """Replace each count by the sum of those before it."""
    total = 0
    for group in range(groups):
        offsets[group] = total
        for n in range(group * runs, (group + 1) * runs):
            count = counts[n]
            counts[n] = total
            total += count
        sizes[group] += total - offsets[group]
    offsets[groups] = total


# fmt: off
def slice_groups(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    offsets: Pointer, groups: int, unit: int, slice_rows: int, first_slices: Pointer,
) -> None:
    # fmt: on
    first_slices[0] = 0
    for group in range(groups):
        slices = max(1, (offsets[group + 1] - offsets[group]) * unit // slice_rows)
        first_slices[group + 1] = first_slices[group] + slices


# fmt: off
def prior(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    pooled: Pointer, sizes: Pointer, groups: int, features: int, enough: float, strength: float, out: Pointer,
) -> None:
    # fmt: on
    item = begin
    while item < end:  # a group's column at a time
        column = item // (groups * features)
        group = item // features % groups
        first = item % features
        weight = math.sqrt(strength * max(1 - sizes[group] / enough, 0.0))
        for feature in range(first, min(features, first + end - item)):
            out[item] = weight * pooled[column * features + feature]
            item += 1

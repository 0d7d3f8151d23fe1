"""Least squares on the device, for many groups of rows and many responses at once. Matrices are (column, row)."""

import math
from dataclasses import dataclass

import numpy as np

from gpu_vr.host.device import Array, Device, stride
from gpu_vr.kernels.signatures import Combine, Fold, Solve

WITH_FACTORS = 9 / 8  # a design's memory, times this, leaves room for its slices' factors
MAX_COLUMNS = 4096  # one row must fit in a CUDA block's shared memory

# A column with less than this share outside the span of the others is dropped. Its coefficient would be so large that
# rounding, when the fit is evaluated in that precision, would outweigh what the column adds.
RANK_TOLERANCE = {"float64": 1e-7, "float32": 1e-4}

# Made-up rows per unknown for an empty group. A stronger pull blurs the differences between strata that SRCV lives on.
_PRIOR_ROWS = 0.05
_ENOUGH_ROWS = 4  # per unknown, for a group to stand on its own

# A slice has at least this many rows, and this many per feature, so that merging the slices' factors costs little.
_SLICE_ROWS, _SLICE_ROWS_PER_FEATURE = 1024, 16


@dataclass(frozen=True)
class Groups:
    """``count`` groups of ``rows`` rows each, or else of the rows ``order[offsets[g]:offsets[g + 1]]``."""

    count: int
    rows: int
    order: Array = None
    offsets: Array = None

    @classmethod
    def by_label(cls, device: Device, labels: Array, count: int) -> "Groups":
        """The sort is stable, so the order of rows, and with it the rounding, is the same everywhere."""
        if count == 1:
            return cls(1, len(labels))
        xp, kind = device.xp, np.int16 if count < 2**15 else np.int32  # NumPy sorts int16 by radix
        labels = labels.astype(kind)
        order = xp.argsort(labels, kind="stable").astype(np.int64, copy=False)
        offsets = xp.searchsorted(labels[order], xp.arange(count + 1, dtype=kind)).astype(np.int64, copy=False)
        return cls(count, math.ceil(len(labels) / count), order, offsets)

    def sizes(self, device: Device) -> Array:
        offsets = device.xp.arange(self.count + 1) * self.rows if self.offsets is None else self.offsets
        return offsets[1:] - offsets[:-1]

    def parts(self, features: int) -> int:
        """Slices per group. The number of threads has no say in it."""
        return max(1, self.rows // max(_SLICE_ROWS, _SLICE_ROWS_PER_FEATURE * features))


def qr(device: Device, design: Array, responses: Array, groups: Groups) -> Array:
    """Each group's [R | Q^T responses], as (column, group * feature). Both inputs have the same stride."""
    features, columns = len(design), len(design) + len(responses)
    parts = groups.parts(features)
    factors = device.xp.empty((columns, groups.count * parts * features), np.float64)
    cost = (groups.rows / parts + 32) * (columns + 0.05 * features * (2 * columns - features))
    arguments = Fold(
        design=design,
        responses=responses if len(responses) else None,
        stride=stride(design),
        order=groups.order,
        offsets=groups.offsets,
        rows=groups.rows,
        parts=parts,
        features=features,
        targets=len(responses),
        factors=factors,
        factors_stride=stride(factors),
    )
    device.launch(arguments, design.dtype, groups.count * parts, cost, width=columns)
    return factors if parts == 1 else refold(device, factors, features, groups.count)


def refold(device: Device, factors: Array, features: int, groups: int) -> Array:
    """Merge runs of adjacent factors into one for each of ``groups``."""
    return qr(device, factors[:features], factors[features:], Groups(groups, factors.shape[1] // groups))


def merge(device: Device, first: Array, second: Array, features: int) -> Array:
    """Merge two sets of factors, group by group."""
    columns, groups = len(first), first.shape[1] // features
    stacked = device.xp.empty((columns, groups, 2, features), np.float64)
    stacked[:, :, 0], stacked[:, :, 1] = (part.reshape(columns, groups, features) for part in (first, second))
    return refold(device, stacked.reshape(columns, -1), features, groups)


def pooled_prior(device: Device, factors: Array, features: int, sizes: Array, unknowns: int) -> Array:
    """Factors that pull each thin group towards the fit of all rows together, or None if no group is thin.

    They stand for made-up rows, spread like the pooled ones and lying on the pooled fit. A group with enough rows
    gets none, so a basis that is exact stays exact.
    """
    shortfall = device.xp.maximum(1 - sizes / (_ENOUGH_ROWS * unknowns), 0)
    if len(sizes) == 1 or not float(shortfall.sum()):
        return None
    weights = device.xp.sqrt(_PRIOR_ROWS * shortfall * unknowns / sizes.sum())
    return (refold(device, factors, features, 1)[:, None, :] * weights[None, :, None]).reshape(len(factors), -1)


def solve(device: Device, factors: Array, out: Array, tolerance: float) -> None:
    """Write the coefficients to ``out``, a (group, response, feature) view. This destroys the factors."""
    groups, targets, features = out.shape
    arguments = Solve(
        factors=factors,
        stride=stride(factors),
        features=features,
        targets=targets,
        tolerance=tolerance,
        work=device.xp.empty((groups, 3, features), np.float64),
        out=out,
        group_stride=stride(out),
        feature_stride=stride(out, 2),
        target_stride=stride(out, 1),
    )
    device.launch(arguments, out.dtype, groups, cost=50 + 0.5 * features**2 * (features / 3 + targets))


def matmul(device: Device, left: Array, right: Array) -> Array:
    """Batched products of float64 views. A batch of one on the left is shared."""
    groups, inner, columns = right.shape
    out = device.xp.empty((groups, left.shape[1], columns), np.float64)
    arguments = Combine(
        left=left,
        left_group=stride(left) if len(left) > 1 else 0,
        left_row=stride(left, 1),
        left_inner=stride(left, 2),
        right=right,
        right_group=stride(right),
        right_inner=stride(right, 1),
        right_column=stride(right, 2),
        rows=left.shape[1],
        inner=inner,
        columns=columns,
        out=out,
    )
    device.launch(arguments, np.float64, out.size, cost=inner)
    return out

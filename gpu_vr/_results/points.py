"""The points at which users ask a result for its functions."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._floats import ROUNDING
from gpu_vr._tracing.labels import Labels, is_pandas
from gpu_vr.host.archive import Header

_NEAR = 0.25  # of the pilot paths' range: a point further than this beyond its ends draws a warning


def as_points(name: str, x: Any, one: np.ndarray, labels: list[Hashable] | None) -> tuple[np.ndarray, tuple[int, ...]]:
    """The user's points as (entry, point), and the shape that they came in. ``one`` is an example of a point."""
    if is_pandas(x) and one.ndim:
        order = Labels(labels).order(name, list(x.axes[-1]), per_entry=True)
        if order:
            x = x.take(order, axis=x.ndim - 1)
    points = _checks.array(name, x)
    d = one.size
    if one.ndim and points.shape[-1:] != one.shape:
        raise ValueError(f"{name} has shape {points.shape}. Give one point of shape ({d},), or n points as (n, {d}).")
    return points.reshape(-1, d).T, points.shape[: points.ndim - one.ndim]


def near_range(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range in which a fit can be trusted, from that of the pilot paths."""
    margin = _NEAR * (high - low) + ROUNDING * np.abs(high)
    return low - margin, high + margin


def labels_to_save(labels: list[Hashable] | None) -> Header:
    """The state's labels for a file's header, or nothing if JSON cannot hold them."""
    return {"labels": labels} if labels and all(isinstance(label, str | int) for label in labels) else {}

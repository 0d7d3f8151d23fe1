"""Where a histogram's bins lie: at quantiles of the first paths, and then closer wherever those prove too wide."""

from functools import cache
from statistics import NormalDist

import numpy as np

from gpu_vr._floats import TINY_IN_FLOAT64
from gpu_vr.host.histograms import Histograms

LARGEST = 1e150  # a value beyond this counts as failed, as its square would overflow
_TAIL_POINTS = 16  # the farthest first values, whose range gives a tail's scale
_FAR_OUT = 1e5, 1e8, 1e15, 1e30  # in such scales
_MOST_PARTS = 32  # that a bin is cut into at once


@cache
def _shares(count: int, values: int) -> np.ndarray:
    """Evenly spaced normal scores. A bin's chance is then small beside that of its tail, however far out it lies."""
    normal = NormalDist()
    farthest = -normal.inv_cdf(0.5 / values)
    return np.array([normal.cdf(z) for z in np.linspace(-farthest, farthest, count)])


@cache
def _tail_distances(count: int) -> np.ndarray:
    return np.append(np.geomspace(0.2, 1e3, count - len(_FAR_OUT)), _FAR_OUT)


def _padded(inner: np.ndarray, bins: int) -> np.ndarray:
    """Bins that are not needed yet have no width, and come last."""
    inner = np.unique(inner[np.abs(inner) < LARGEST])
    return np.concatenate([[-LARGEST], inner, np.full(bins - 1 - len(inner), LARGEST)])


def _atoms(values: np.ndarray, rounding: float, most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """An edge just below and one just above each of the values that are repeated most, and the grain of the others."""
    slack = rounding * np.abs(values) + TINY_IN_FLOAT64
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > slack)
    repeats = np.diff(firsts, append=len(values))
    order = np.argsort(-repeats, kind="stable")
    chosen, others = np.split(order, [min(most, int(np.count_nonzero(repeats > 1)))])
    atoms = np.sort(firsts[chosen])
    # Where bins run short, the largest atoms that are left are about twice as likely as the mean one that a path meets.
    grain = 2 * (repeats[others] @ (repeats[others] - 1)) / max(repeats[others].sum(), 1) / len(values)
    if len(chosen) > most // 2:  # those that were seen once are then atoms too
        grain = max(grain, 1 / len(values))
    return values[atoms] - slack[atoms], values[atoms] + 2 * slack[atoms], grain


def first_edges(values: np.ndarray, bins: int, rounding: float) -> tuple[np.ndarray, float]:
    """From one column's first values, with its grain. At least a quarter of the bins are kept for later."""
    values = np.sort(values[np.abs(values) < LARGEST]).astype(float)
    if not len(values):
        return _padded(values, bins), 0.0
    body = np.interp(_shares(3 * bins // 8, len(values)) * (len(values) - 1), np.arange(len(values)), values)
    below, above, grain = _atoms(values, rounding, bins // 8 - 1)
    is_in_an_atom = np.searchsorted(below, body, side="right") > np.searchsorted(above, body, side="right")

    inner = min(_TAIL_POINTS, len(values) - 1)
    fallback = (values[-1] - values[0]) / _TAIL_POINTS or abs(values[0]) or 1.0
    distances = _tail_distances(bins // 16)
    lower = values[0] - ((values[inner] - values[0]) / 3 or fallback) * distances
    upper = values[-1] + ((values[-1] - values[-1 - inner]) / 3 or fallback) * distances
    return _padded(np.concatenate([lower, body[~is_in_an_atom], below, above, upper]), bins), grain


def refined_edges(histogram: Histograms, wide: np.ndarray) -> np.ndarray:
    """With the ``wide`` bins' ranges of values cut into equal parts, the first ones first.

    Empty bins between the values give up their upper edges to make room.
    """
    is_used = histogram.counts[:-1].sum(axis=1) > 0
    is_between = (is_used.cumsum() > 0) & (is_used[::-1].cumsum()[::-1] > 0)
    edges = histogram.edges[1:][is_used | ~is_between]
    room = len(histogram.edges) - 2 - np.count_nonzero(edges < LARGEST)
    cuts = int(np.clip(room // (2 * len(wide)), 2, _MOST_PARTS))
    lows, highs = histogram.lows[wide], np.nextafter(histogram.highs[wide], np.inf)
    new = np.linspace(lows, highs, cuts + 1, axis=1)
    new = new[:, 1:-1] if room < 4 * len(wide) else new
    return _padded(np.append(edges, new.ravel()[:room]), len(histogram.edges)) if room else histogram.edges

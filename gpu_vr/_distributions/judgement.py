"""How far each column's distribution function may be off, and by what cause. It is judged at a few of its quantiles."""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._levels.bias import SLOWEST_CLEAR_RATE
from gpu_vr._results.law import Law, step_bias, variance_of_mean

_CHANCES = np.concatenate([[0.002, 0.007], np.arange(0.02, 1, 0.04), [0.993, 0.998]])
_SURELY = 2  # standard errors

# A bin is cut up if its error is beyond both of the first two, or beyond the third.
_NOTICED_PATHS = 2
_OF_RANDOM_ERROR = 0.25  # that the distribution function would have there, from as many random paths
_OF_TOLERANCE = 0.3


class Errors(NamedTuple):
    """Each is the largest over a column's levels v."""

    whole: np.ndarray
    sampling: np.ndarray
    binning: np.ndarray
    sure_bias: np.ndarray
    ratios: np.ndarray  # as in ``Summaries``


def _probes(law: Law, tolerance: np.ndarray) -> np.ndarray:
    """They lie by turns a little below and above the quantiles. An atom then need only be that near its true place."""
    levels = law.inverse(np.broadcast_to(_CHANCES, (len(tolerance), len(_CHANCES))))
    spread = levels[:, -3:-2] - levels[:, 2:3]
    nudge = np.minimum(tolerance, 0.01)[:, None] * np.where(spread > 0, spread, np.abs(levels))
    return levels + nudge * (-1) ** np.arange(len(_CHANCES))


def _ratios(by_level: list[np.ndarray], order: int) -> np.ndarray:
    """By the corrections' mean squares over all probes. Where noise hides the last, they fall at least at order 1."""
    corrections = np.diff(by_level, axis=0)
    noise = variance_of_mean(corrections).mean(axis=-1)
    earlier, last = np.maximum((corrections.mean(axis=-1) ** 2).mean(axis=-1) - noise, 0)
    measured = np.nan_to_num(np.sqrt(earlier / (last + noise[1])))
    is_clear = last > _SURELY**2 * noise[1]
    return np.clip(measured, np.where(is_clear, 2**SLOWEST_CLEAR_RATE, 2), 2**order)


def errors_of(laws: list[Law], tolerance: np.ndarray, order: int) -> Errors:
    """For the laws on three levels, whose bias falls at most at that order, or on one that has no bias."""
    probes = _probes(laws[-1], tolerance)
    figures = [law.cdf(probes) for law in laws]
    variance = figures[-1].variance
    ratios = np.full(len(probes), math.inf)
    bias = noise = np.zeros(probes.shape)
    if len(laws) > 1:
        by_level = [figure.by_group for figure in figures]
        ratios = _ratios(by_level, order)
        bias, noise = step_bias(by_level, ratios)
    binning = laws[-1].binning_errors.max(axis=1)
    whole = np.sqrt((variance + bias * bias).max(axis=1) + binning * binning)
    return Errors(whole, np.sqrt(variance.max(axis=1)), binning, (bias - _SURELY * noise).max(axis=1), ratios)


def urgency_of_bins(law: Law, tolerance: np.ndarray) -> np.ndarray:
    """As (column, bin). It is above 1 for those that are too wide."""
    chance = law.chance_before + law.chance / 2
    noticed = np.maximum(_OF_RANDOM_ERROR * np.sqrt(chance * (1 - chance) / law.paths), _NOTICED_PATHS / law.paths)
    allowed = np.minimum(noticed, np.maximum(_OF_TOLERANCE * tolerance[:, None], _NOTICED_PATHS / law.paths))
    return np.nan_to_num(law.binning_errors / allowed)

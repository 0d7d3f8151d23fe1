"""How far each column's distribution function may be off, and by what cause. It is judged at a few of its quantiles."""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._results.law import Law, variance_of_mean
from gpu_vr._results.step_bias import LEAST_RATIO, step_bias

_CHANCES = np.concatenate([[0.0005, 0.002, 0.007], np.arange(0.02, 1, 0.04), [0.993, 0.998, 0.9995]])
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
    halvings: np.ndarray  # that the sure bias still calls for, if it goes on falling as it does
    ratios: np.ndarray  # as in ``Summaries``


def _probes(laws: list[Law], tolerance: np.ndarray) -> np.ndarray:
    """The finest law's quantiles. Where one is an atom that moves from level to level, they lie a little to its sides.

    No grid would give the true chance of all levels v beside such an atom, so it need only come near its true place.
    """
    finest = laws[-1]
    levels = finest.inverse(np.broadcast_to(_CHANCES, (len(tolerance), len(_CHANCES))))
    own, coarser = (law.cdf(levels).value - law.cdf(levels, is_open=True).value for law in (finest, laws[0]))
    moves = (own > _NOTICED_PATHS / finest.paths) & (coarser == 0)
    spread = levels[:, [-4]] - levels[:, [3]]
    nudge = np.minimum(tolerance, 0.01)[:, None] * np.where(spread > 0, spread, np.abs(levels))
    return levels + moves * nudge * (-1) ** np.arange(len(_CHANCES))


def _ratios(by_level: list[np.ndarray], order: int) -> np.ndarray:
    """By the corrections' mean squares over all probes. Where noise hides the last, they fall at least at order 1."""
    corrections = np.diff(by_level, axis=0)
    noise = variance_of_mean(corrections).mean(axis=-1)
    earlier, last = np.maximum((corrections.mean(axis=-1) ** 2).mean(axis=-1) - noise, 0)
    measured = np.nan_to_num(np.sqrt(earlier / (last + noise[1])))
    is_clear = last > _SURELY**2 * noise[1]
    return np.clip(measured, np.where(is_clear, LEAST_RATIO, 2), 2**order)


def errors_of(laws: list[Law], tolerance: np.ndarray, order: int) -> Errors:
    """For the laws on three levels, whose bias falls at most at that order, or on one that has no bias."""
    probes = _probes(laws, tolerance)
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
    sure_bias = bias - _SURELY * noise
    halvings = np.zeros(len(probes))
    if len(laws) > 1:
        last = np.abs(figures[-1].value - figures[-2].value)  # the bias is this over the ratio less 1
        halvings = np.nan_to_num(np.log(sure_bias / tolerance[:, None]) / np.log1p(last / bias), posinf=0).max(axis=1)
    return Errors(whole, np.sqrt(variance.max(axis=1)), binning, sure_bias.max(axis=1), halvings, ratios)


def urgency_of_bins(law: Law, tolerance: np.ndarray) -> np.ndarray:
    """As (column, bin). It is above 1 for those that are too wide."""
    chance = law.chance_before + law.chance / 2
    noticed = np.maximum(_OF_RANDOM_ERROR * np.sqrt(chance * (1 - chance) / law.paths), _NOTICED_PATHS / law.paths)
    allowed = np.minimum(noticed, np.maximum(_OF_TOLERANCE * tolerance[:, None], _NOTICED_PATHS / law.paths))
    return np.nan_to_num(law.binning_errors / allowed)

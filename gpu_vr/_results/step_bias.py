"""The bias that is left in a law's figures, from those on three levels that follow the same paths.

``ratios`` has, for each column, how many times smaller a level's correction is than the one before. It is infinite
where there is no bias, and 1 where that is unknown.
"""

import math

import numpy as np

from gpu_vr._results.law import Law, variance_of_mean

LEAST_RATIO = 2**0.25
_CLEAR = 4  # standard errors: among many figures, some would reach 3 by chance


def step_bias(by_level: list[np.ndarray], ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That of the last level and its standard error, from a figure's values as (column, point, group) on each.

    The last correction is estimated from both, by least squares. Where it stands clear of its noise, it counts by
    itself too, and so does its own fall if that is slower.
    """
    ratio = ratios[:, None]
    if len(by_level) < 3:
        bias = np.where(ratio == 1, math.inf, np.zeros(by_level[0].shape[:-1]))
        return bias, np.zeros_like(bias)
    earlier, last = np.diff(by_level, axis=0)
    least_last = np.abs(last.mean(axis=-1)) - _CLEAR * np.sqrt(variance_of_mean(last))
    own_ratio = np.clip(np.abs(earlier.mean(axis=-1) / last.mean(axis=-1)), LEAST_RATIO, None)
    ratio = np.where(least_last > 0, np.minimum(own_ratio, ratio), ratio)

    fitted = (last + ratio[..., None] * earlier) / (1 + ratio * ratio)[..., None]
    noise = variance_of_mean(fitted)
    size = np.maximum(np.sqrt(np.maximum(fitted.mean(axis=-1) ** 2 - noise, 0)), least_last)
    bias = np.select([ratios[:, None] == math.inf, ratios[:, None] == 1], [0, math.inf], size / (ratio - 1))
    return bias, np.sqrt(noise) / (ratio - 1)


def bias_of_quantiles(laws: list[Law], chances: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the distribution function's bias there makes of it, and that bias itself.

    A quantile may rest on an atom that every level has and the true law has not, and then shows no correction.
    """
    levels = laws[-1].inverse(chances)
    of_chances, _ = step_bias([law.cdf(levels).by_group for law in laws], ratios)
    return laws[-1].reach(chances, of_chances), of_chances

"""The limits of floating point that guards rest on. A graph may run in either precision, so they are float32's."""

import numpy as np

TINY = 1e-30  # keeps a divisor or the argument of a logarithm above zero, and is still a normal number
HUGE = 1e30  # stands for infinity where arithmetic must stay finite
LOWEST_EXPONENT = -60  # its exponential is negligible, and still a normal number
ROUNDING = 1e-6  # of a value: a few units of the last digit. A spread or a difference below this is no signal.

TINY_IN_FLOAT64 = 1e-300  # for NumPy code on the host
BISECTIONS = 60  # these narrow an interval to float64's last digit


def finite_or_zero(values: np.ndarray) -> np.ndarray:
    """``np.nan_to_num`` takes ten times as long on a few numbers."""
    return np.where(np.isfinite(values), values, 0.0)

"""Why a run over levels cannot reach its error, in words that name the remedy."""

import math
import warnings

import numpy as np

from gpu_vr._levels.bias import BIAS_LEVELS, CLEAR, Corrections

LOOK_STEPS = 1024  # a grid that shows what coarse ones miss
_RATE_DOUBT = 0.25  # a fitted rate may be too low by this


def stays_biased(corrections: Corrections, levels_left: int, rmse: float) -> bool:
    """Whether the bias will clearly be above the error after so many more levels."""
    clear = corrections.sizes(-CLEAR)[-BIAS_LEVELS - 1 :]
    if not clear.any():
        return False
    last, rate = np.flatnonzero(clear)[-1], max(np.nan_to_num(corrections.clear_rate(), nan=1), 0) + _RATE_DOUBT
    return bool(clear[last] * 2 ** (-rate * (levels_left + len(clear) - 1 - last)) / (2**rate - 1) > rmse)


def too_biased(corrections: Corrections, finest_steps: int, max_steps: int) -> str:
    if finest_steps >= LOOK_STEPS and (rate := corrections.clear_rate()) < _RATE_DOUBT:
        return (
            f"the levels' means do not fall as the step does (alpha is {rate:.2f}), so the scheme may not converge "
            "on this problem. Check that the model has a solution and the payoff a mean"
        )
    return f"the step's bias is too large within max_steps={max_steps:,}. Raise that cap"


def too_rare(paths: int, max_paths: int) -> str:
    if paths >= max_paths:
        return f"a few paths carry the variance at max_paths={max_paths:,}. Raise that cap"
    return (
        "a few paths carry the variance however many are taken, as happens when it is infinite. Bound the payoff, "
        "or use importance sampling"
    )


def too_noisy(needed: float, max_paths: int) -> str:
    return f"a level needs about {needed:.2g} paths, and max_paths={max_paths:,}. Raise that cap or rmse"


def too_fine(dtype: str) -> str:
    remedy = 'Pass dtype="float64"' if dtype == "float32" else "Raise rmse"
    return f"that is near the rounding of {dtype}. {remedy}"


def too_poor() -> str:
    return (
        "the residual does not fall as the step does, so the basis is too poor. Add what the "
        "solution depends on, as in basis=Basis(lambda t, x: [...])"
    )


def too_wild() -> str:
    return (
        "the fit is worse than none, as happens when the driver's slope in z carries the solution in from where no "
        "path goes. Move that slope into the SDE's drift, or use Strata with a box"
    )


def too_coarse(max_steps: int) -> str:
    return f"the fit's error is too large within max_steps={max_steps:,}. Raise that cap"


def too_fast(max_steps: int) -> str:
    return f"the problem varies in time faster than max_steps={max_steps:,} can follow. Raise that cap"


def too_stiff(step: float, max_steps: int) -> str:
    return f"the drift needs steps of {step:.2g} to be stable. Raise max_steps={max_steps:,}"


def warn_of_a_miss(
    solver: str, rmse: float, variance: np.ndarray, bias: float, failure: str, stacklevel: int = 3
) -> None:
    reached = math.sqrt(variance.max() + bias * bias)
    message = f"{solver} cannot vouch for an error of {rmse:g}, and estimates {reached:.3g}: {failure}."
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)

"""Why a run over levels cannot reach its error, in words that name the remedy."""

import numpy as np

from gpu_vr._levels.bias import BIAS_LEVELS, CLEAR, Corrections
from gpu_vr._levels.settings import FINE_STEPS

_RATE_DOUBT = 0.25  # a fitted rate may be too low by this


def stays_biased(corrections: Corrections, levels_left: int, rmse: float) -> bool:
    """Whether the bias will clearly be above the error after so many more levels."""
    least_sizes = corrections.sizes(-CLEAR)[-BIAS_LEVELS - 1 :]
    if not least_sizes.any():
        return False
    last_clear = np.flatnonzero(least_sizes)[-1]
    halvings = levels_left + len(least_sizes) - 1 - last_clear
    rate = max(np.nan_to_num(corrections.clear_rate(), nan=1), 0) + _RATE_DOUBT
    return bool(least_sizes[last_clear] * 2 ** (-rate * halvings) / (2**rate - 1) > rmse)


def joined(causes: list[str]) -> str:
    return ". Also, ".join(causes)


def too_biased(corrections: Corrections, finest_steps: int, max_steps: int) -> str:
    rate = corrections.clear_rate()
    if finest_steps >= FINE_STEPS and rate < _RATE_DOUBT:
        return (
            f"the levels' means do not fall as the step does (alpha is {rate:.2f}), so the scheme may not converge "
            "on this problem. Check that the model has a solution and the payoff a mean"
        )
    return f"the step's bias is too large within max_steps={max_steps:,}. Raise that cap"


def too_rare(is_at_cap: bool, max_paths: int) -> str:
    if is_at_cap:
        return f"a few paths carry the variance at max_paths={max_paths:,}. Raise that cap"
    return (
        "a few paths carry the variance however many are taken, as happens when it is infinite. Bound the payoff, "
        "or use importance sampling"
    )


def too_noisy(needed: float, max_paths: int) -> str:
    return f"a level needs about {needed:.2g} paths, and max_paths={max_paths:,}. Raise that cap or rmse"


def near_rounding(dtype: str) -> str:
    remedy = 'Pass dtype="float64"' if dtype == "float32" else "Raise rmse"
    return f"that is near the rounding of {dtype}. {remedy}"


def too_fast(max_steps: int) -> str:
    return f"the problem varies in time faster than max_steps={max_steps:,} can follow. Raise that cap"


def too_stiff(step: float, max_steps: int) -> str:
    return f"the drift needs steps of {step:.2g} to be stable. Raise max_steps={max_steps:,}"

"""What a result on one grid says of itself: signs of tails too heavy for the sample, and of a method that did harm."""

from collections.abc import Iterator

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.rare_events import random_outputs
from gpu_vr._floats import ROUNDING
from gpu_vr._results.printing import listed
from gpu_vr._sampling.sample_size import rests_on_few
from gpu_vr.host.moments import SampleMoments
from gpu_vr.kernels.interface import CHUNK

_WORSE = 1.05  # times the plain variance; a smaller excess may be noise
_FAR_OFF = 6  # standard errors, which chance does not explain


def _which(chain: Chain, flags: np.ndarray) -> str:
    if chain.has_price_and_greeks:
        if flags[chain.price_columns()].any():
            return " in the price"
        return f" in {np.count_nonzero(flags):,} of the derivatives"
    return f" in {listed('entry', 'entries', np.flatnonzero(flags))}" if chain.shape else ""


def cautions(chain: Chain, moments: SampleMoments, plain_mean: np.ndarray, plain_variance: np.ndarray) -> Iterator[str]:
    """The plain moments are those of the same paths without their variance reduction."""
    mean = moments.mean[: chain.outputs]
    variance = moments.variance[: chain.outputs]
    rounding = (ROUNDING * mean) ** 2
    is_worse = variance > _WORSE * plain_variance + rounding
    if is_worse.any():
        yield (
            f"The method made the variance worse{_which(chain, is_worse)}: give it more paths or another basis, or "
            "leave it out."
        )
    if moments.paths < CHUNK:
        return

    is_far_off = (mean - plain_mean) ** 2 > _FAR_OFF**2 * (variance + plain_variance) / moments.paths + rounding
    is_on_few = rests_on_few(moments, chain.outputs)
    if is_far_off.any():
        yield "The plain mean of these paths is far off: rare paths matter, so the error bar may be too small."
    elif is_on_few.any():
        yield f"A few paths carry most of the variance{_which(chain, is_on_few)}, so the error bar may be too small."

    is_constant = (variance == 0) & (plain_variance == 0)
    if is_constant.any():
        is_constant &= random_outputs(chain)
    if is_constant.any():
        yield (
            f"No path differed from another{_which(chain, is_constant)}, so the error bar cannot show what a rarer one "
            "would add."
        )

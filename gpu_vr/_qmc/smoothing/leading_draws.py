"""The draws of the first Sobol dimensions: their values on the host, and their likelihood ratio under a tilt."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gpu_vr._chain.program import PlainStepping, build_program
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import ZERO, Node, exp, total
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.sobol import Bridge, Tilt
from gpu_vr.kernels.interface import Origin


@cache
def _program(count: int) -> Program:
    noise = Noise("normal", 0, leading=count)
    return build_program(PlainStepping(TimeGrid.of(1, 1.0), noise), [0], [ZERO], noise.leading_draws)


def standard_draws(count: int, paths: int, seed: int, stream: int, scrambles: int) -> np.ndarray:
    """Those of so many dimensions before any tilt, as (dimension, path)."""
    bridge = Bridge.of_held_draws(np.arange(count)[None], 1, scrambles)
    return Sampler(_program(count).drawing(Origin.SOBOL, bridge), "float64", seed, stream).samples(Cpu(1), paths)


def ratios_when_spread(draws: np.ndarray, spread: float) -> np.ndarray:
    """Each draw's likelihood ratio, if all come from a centred normal law with that spread."""
    return spread * np.exp(0.5 * draws**2 * (spread**-2 - 1))


def log_ratio_coefficients(tilt: Tilt) -> np.ndarray:
    """The log of the standard density over the tilted one is a + Σ y·(b + c·y). This gives a, each b, and each c."""
    precisions = tilt.spreads**-2.0
    constant = np.sum(np.log(tilt.spreads) + 0.5 * precisions * tilt.means**2)
    return np.concatenate([[constant], -precisions * tilt.means, 0.5 * (precisions - 1)])


def likelihood_ratio(draws: Sequence[Node], coefficients: Sequence[Node]) -> Node:
    constant, *rest = coefficients
    terms = zip(draws, rest[: len(draws)], rest[len(draws) :], strict=True)
    return exp(constant + total(y * (linear + quadratic * y) for y, linear, quadratic in terms))

"""Which Sobol dimension each of a chain's draws comes from.

The first dimensions are the evenest, so they go to what moves the payoff most: the whole path before its halves, and
the leading mixtures of the noises before the rest. A grid's halvings keep every split's dimension, so paths of the same
number on two levels follow the same Brownian motion.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.variables import bound
from gpu_vr.host.paths import Sampler
from gpu_vr.host.sobol import DIMENSIONS, Bridge
from gpu_vr.kernels.interface import SCRAMBLES, Draw, Origin

SAMPLERS = ("random", "sobol")
MOST_AXES = 4  # each costs two products a draw
_WEAKEST = 0.02  # of the first draw's strength
_HELD_STRENGTH = 0.7  # of a count of jumps
_STANDS_APART = 1.1  # times the next eigenvalue
_TIES = 6  # decimals, so that rounding cannot order equals


class Orientation(NamedTuple):
    """What the first Sobol dimensions point along."""

    axes: np.ndarray  # (axis, noise), orthonormal
    strengths: np.ndarray  # of each axis, and then one for all other draws
    profile: np.ndarray | float = 1.0  # each step's weight in the whole path's draw

    @classmethod
    def of_correlation(cls, chain: Chain) -> "Orientation":
        """The principal components of the Brownian motions, as far as they stand apart. No payoff has a say."""
        model = chain.problem.model
        if not 2 < model.noises <= chain.noise.count:
            return cls(np.empty((0, 0)), np.ones(1))
        _, sizes, axes = np.linalg.svd([[node.value or 0.0 for node in bound(row)] for row in model.root])
        is_apart = sizes[:-1] ** 2 > _STANDS_APART * sizes[1:] ** 2
        count = min(MOST_AXES, int(np.cumprod(is_apart).sum()))
        signs = np.sign(axes[np.arange(count), np.abs(axes[:count]).round(_TIES).argmax(axis=1)])
        return cls(axes[:count] * signs[:, None], sizes[: count + 1] / sizes[0])


def _mirrors(axes: np.ndarray, draws: int) -> np.ndarray:
    """Householder's reflections, in the order that takes the first draws to the axes."""
    left, mirrors = np.zeros((len(axes), draws)), np.zeros((len(axes), draws))
    left[:, : axes.shape[1]] = axes
    for k, mirror in enumerate(mirrors):
        mirror[k:] = left[k, k:]
        mirror[k] += 1 if mirror[k] >= 0 else -1
        mirror *= np.sqrt(2 / (mirror @ mirror))
        left -= np.outer(left @ mirror, mirror)
    return mirrors[::-1]


def _halves(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the steps to the left and to the right of each split weigh. Split 0 has all of them on its right."""
    splits, sums = np.arange(len(masses)), np.append(0, masses.cumsum())
    reach = np.where(splits, splits & -splits, len(masses))
    at = sums[:-1]
    return at - sums[np.maximum(splits - reach, 0)], sums[np.minimum(splits + reach, len(masses))] - at


class Points:
    """For a chain and the halvings of its grid. Unless ``is_sobol``, the same bridge takes only Philox's draws."""

    def __init__(
        self, chain: Chain, orientation: Orientation | None = None, is_sobol: bool = True, scrambles: int = SCRAMBLES
    ) -> None:
        self.scrambles = scrambles
        axes, strengths, profile = orientation or Orientation.of_correlation(chain)
        _, words, signs = chain.noise.drawn
        self.hold, held = chain.step.hold or chain.steps, chain.noise.for_jumps if chain.step.hold else 0
        bridged = words + signs - held
        self.masses, self.mirrors = profile**2 * chain.grid.dts, _mirrors(axes, bridged)

        left, right = _halves(self.masses / self.masses.sum())
        order = np.argsort(-np.log(np.where(left, left * right, 1)).round(_TIES), kind="stable")
        self.ranks = np.argsort(order)

        room = DIMENSIONS if is_sobol else 0
        holds = min(-(-chain.steps // self.hold), room // 2 // held) if held else 0
        splits = (room - holds * held) // bridged
        weights = np.maximum(strengths[np.minimum(np.arange(bridged), len(strengths) - 1)], _WEAKEST)
        priorities = np.append(
            weights / np.arange(1, splits + 1)[:, None],
            _HELD_STRENGTH / np.outer(np.arange(1, holds + 1), np.arange(1, held + 1)),
        )
        dimensions = np.argsort(np.argsort(-np.log(priorities).round(_TIES), kind="stable"))
        self.bridged = dimensions[: splits * bridged].reshape(splits, bridged)
        self.held = dimensions[splits * bridged :].reshape(holds, held)

    def bridge(self, halvings: int = 0) -> Bridge:
        ranks = self.ranks
        for _ in range(halvings):
            ranks = np.column_stack([ranks, np.arange(len(ranks), 2 * len(ranks))]).ravel()
        parts = np.column_stack(_halves(np.repeat(self.masses, 1 << halvings)))
        turns = np.sqrt(parts / parts.sum(axis=1, keepdims=True))
        return Bridge(
            ranks, turns, self.mirrors, self.bridged[: len(ranks)], self.held, self.hold << halvings, self.scrambles
        )

    def drawn(self, sampler: Sampler, halvings: int = 0) -> Sampler:
        if sampler.program.source.sizes.draw == Draw.UNIFORM:
            raise ValueError(
                "importance sampling on a discrete scheme draws in its own way, and takes neither Sobol points nor "
                'rmse. Use a scheme with normal noise, or give steps with sampler="random".'
            )
        return replace(sampler, program=sampler.program.drawing(Origin.SOBOL, self.bridge(halvings)))

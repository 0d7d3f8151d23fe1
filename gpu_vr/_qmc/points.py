"""Which Sobol dimension each of a chain's draws comes from.

The first dimensions are the evenest, so they go to what moves the payoff most. In time, a Brownian bridge draws the
whole path before its halves; *split* n draws where the path is after n steps, and split 0 where it is at T. Among the
noises, a rotation puts the leading mixtures first. Halving the grid keeps every split's dimension, so paths of the same
number on two levels follow the same Brownian motion.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.variables import bound
from gpu_vr.host.paths import Sampler
from gpu_vr.host.sobol import DIMENSIONS, Bridge, Tilt
from gpu_vr.kernels.interface import SCRAMBLES, Draw, Origin

SAMPLERS = ("random", "sobol")
MOST_AXES = 4  # of a rotation; each costs two products a draw

# A draw's *strength* is how much it moves the payoff, as a share of the first draw's.
WEAKEST = 0.02  # however weak it seems, since the measurement is rough
_JUMP_COUNT_STRENGTH = 0.7  # so that it comes second, after the whole path's first noise
_STANDS_APART = 1.1  # times the next eigenvalue; between closer ones, rounding would pick the axis


class Rotation(NamedTuple):
    """What the first Sobol dimensions point along."""

    axes: np.ndarray  # (axis, noise), orthonormal
    strengths: np.ndarray  # of each axis, and then one for all other draws
    time_weights: np.ndarray | float = 1.0  # each step's weight in the whole path's draw

    @classmethod
    def of_correlation(cls, chain: Chain) -> "Rotation":
        """The principal components of the Brownian motions, as far as they stand apart. No payoff has a say."""
        model = chain.problem.model
        if not 2 < model.noises <= chain.noise.count:
            return cls(np.empty((0, 0)), np.ones(1))
        _, sizes, axes = np.linalg.svd([[node.value or 0.0 for node in bound(row)] for row in model.cholesky])
        count = 0
        while count < min(MOST_AXES, len(sizes) - 1) and sizes[count] ** 2 > _STANDS_APART * sizes[count + 1] ** 2:
            count += 1
        axes = axes[:count]
        largest_entries = axes[np.arange(count), _rounded(np.abs(axes)).argmax(axis=1)]
        return cls(axes * np.sign(largest_entries)[:, None], sizes[: count + 1] / sizes[0])


def _rounded(values: np.ndarray) -> np.ndarray:
    """So that rounding errors, which differ between machines, cannot order equals."""
    return values.round(6)


def _ranks(priorities: np.ndarray) -> np.ndarray:
    """0 for the highest, 1 for the next, and so on."""
    return np.argsort(np.argsort(-_rounded(np.log(priorities)), kind="stable"))


def _reflections(axes: np.ndarray, draws: int) -> np.ndarray:
    """Householder's vectors, in the order that takes the first draws to the axes."""
    remaining = np.zeros((len(axes), draws))
    remaining[:, : axes.shape[1]] = axes
    vectors = np.zeros((len(axes), draws))
    for k, vector in enumerate(vectors):
        vector[k:] = remaining[k, k:]
        vector[k] += 1 if vector[k] >= 0 else -1
        vector *= np.sqrt(2 / (vector @ vector))
        remaining -= np.outer(remaining @ vector, vector)
    return vectors[::-1]


def _halves(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps' variances, summed to the left and to the right of each split. Split 0 has them all on its right."""
    steps = len(variances)
    splits = np.arange(steps)
    half_widths = np.where(splits > 0, splits & -splits, steps)  # the largest power of two that divides the split
    sums = np.append(0, variances.cumsum())
    left = sums[splits] - sums[np.maximum(splits - half_widths, 0)]
    right = sums[np.minimum(splits + half_widths, steps)] - sums[splits]
    return left, right


class Points:
    """For a chain and the halvings of its grid. Unless ``is_sobol``, the same bridge takes only Philox's draws.

    If the grid is ``never_halved``, no dimension is kept for a finer one.
    """

    def __init__(
        self,
        chain: Chain,
        rotation: Rotation | None = None,
        is_sobol: bool = True,
        scrambles: int = SCRAMBLES,
        never_halved: bool = False,
    ) -> None:
        self.rotation = rotation or Rotation.of_correlation(chain)
        axes, strengths, time_weights = self.rotation
        _, words, signs = chain.noise.drawn
        shared = chain.noise.for_jumps if chain.step.jump_span else 0  # draws that the steps of a span have in common
        bridged = words + signs - shared
        self.scrambles = scrambles
        self.jump_span = chain.step.jump_span or chain.steps
        self.variances = time_weights**2 * chain.grid.dts
        self.reflections = _reflections(axes, bridged)
        left, right = _halves(self.variances / self.variances.sum())
        self.split_ranks = _ranks(np.where(left > 0, left * right, 1))

        # Jumps get at most half of the dimensions. Philox fills in whatever is left without one.
        room = DIMENSIONS if is_sobol else 0
        spans = min(math.ceil(chain.steps / self.jump_span), room // 2 // shared) if shared else 0
        splits = (room - spans * shared) // bridged
        if never_halved:
            splits = min(splits, chain.steps)
        by_draw = np.maximum(strengths[np.minimum(np.arange(bridged), len(strengths) - 1)], WEAKEST)
        bridge_priorities = by_draw / np.arange(1, splits + 1)[:, None]
        jump_priorities = _JUMP_COUNT_STRENGTH / np.outer(np.arange(1, spans + 1), np.arange(1, shared + 1))
        dimensions = _ranks(np.append(bridge_priorities, jump_priorities))
        self.bridge_dimensions = dimensions[: splits * bridged].reshape(splits, bridged)
        self.jump_dimensions = dimensions[splits * bridged :].reshape(spans, shared)

    def direction(self, halvings: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """How dimension 0 moves the draws: by a weight for each step, times one for each draw. Both have length 1."""
        variances = np.repeat(self.variances, 1 << halvings)
        axis = np.eye(1, self.reflections.shape[1])[0]
        for mirror in self.reflections:
            axis = axis - mirror * (mirror @ axis)
        return np.sqrt(variances / variances.sum()), axis

    @property
    def holds_all_spans(self) -> bool:
        """Whether the held draws are Sobol points in every step, as leading draws must be."""
        return not self.jump_dimensions.size or len(self.jump_dimensions) * self.jump_span >= len(self.variances)

    def _held(self, leading: int) -> np.ndarray:
        for_jumps = self.jump_dimensions
        if not leading:
            return for_jumps
        if not for_jumps.size:
            return np.arange(leading)[None]
        return np.hstack([for_jumps, np.tile(np.arange(leading), (len(for_jumps), 1))])

    def bridge(self, halvings: int = 0, leading: int = 0, tilt: Tilt | None = None) -> Bridge:
        """For a program that reads the draws of so many ``leading`` dimensions."""
        ranks = self.split_ranks
        for _ in range(halvings):  # the new splits lie between the old ones, and rank after them all
            ranks = np.column_stack([ranks, np.arange(len(ranks), 2 * len(ranks))]).ravel()
        halves = np.column_stack(_halves(np.repeat(self.variances, 1 << halvings)))
        cosines_and_sines = np.sqrt(halves / halves.sum(axis=1, keepdims=True))
        return Bridge(
            ranks,
            cosines_and_sines,
            self.reflections,
            self.bridge_dimensions[: len(ranks)],
            self._held(leading),
            self.jump_span << halvings,
            self.scrambles,
            tilt,
        )

    def drawn(self, sampler: Sampler, halvings: int = 0) -> Sampler:
        """The sampler, with its draws taken from these points."""
        if sampler.program.source.sizes.draw == Draw.UNIFORM:
            raise ValueError(
                "importance sampling on a discrete scheme draws in its own way, and takes neither Sobol points nor "
                'rmse. Use a scheme with normal noise, or give steps with sampler="random".'
            )
        return replace(sampler, program=sampler.program.drawing(Origin.SOBOL, self.bridge(halvings)))

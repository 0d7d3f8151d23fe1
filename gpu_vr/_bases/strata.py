"""Strata for SRMDP, and their placement step by step.

Cells are fixed in a standard coordinate s, which follows the logistic law. A *frame* maps s to x at one step:
x = centre + scale * s, or x = centre * exp(scale * s) on an axis that must stay positive.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._bases.features import cell_digit
from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.graph import ZERO, Node, entries, entry, evaluate, exp, log, maximum, parameter
from gpu_vr._tracing.labels import Labels
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Launcher
from gpu_vr.host.run import Purpose, Run

_PILOT_PATHS = 4096  # these place the strata to about 2% of their spread
_LOGISTIC_SPREAD = math.pi / math.sqrt(3)
_EXACT = 1 << 24  # whole numbers up to here are exact in float32
_EVEN_REACH = 3 * _LOGISTIC_SPREAD  # cells of equal size cover three standard deviations each way
_SHOWN_REACH, _LINE_POINTS = 5, 400  # a plot spans 99% of the logistic law
_FAR = 16  # beyond the cells' reach, where one path in ten million starts
_EDGE_ROUNDINGS, _WIDEST_EDGE = 4, 1e-3  # the second is in cells
_NO_SPREAD = 1e-6  # of the mean; less is float32's rounding
_TINY, _LOWEST_EXPONENT = 1e-30, -60  # these keep logarithms and exponentials normal numbers in float32


class Part(IntEnum):
    """The parts of a frame. LP1's features measure x by the last two."""

    CENTRE = 0
    SCALE = 1
    INVERSE_SCALE = 2
    MEAN = 3
    INVERSE_SPREAD = 4


class Strata:
    """A grid of ``cells`` per axis: one number, or one for each axis.

    With ``box=(low, high)`` it is the paper's fixed grid. Its outer cells are unbounded, and paths start from a
    logistic law of rate ``mu`` around the box's middle. With no box the grid follows the law of X from step to step,
    and keeps a positive process positive; a ``mu`` below 1 widens it.

    ``spacing`` gives cells of equal ``"size"`` (the default with a box) or of equal ``"probability"`` (without).
    """

    def __init__(self, cells: Any, *, box: Any = None, mu: float = 1.0, spacing: str | None = None) -> None:
        self.cells = _checks.cell_counts(cells)
        self.box = None if box is None else _checks.pair("box", box)
        self._labels = [Labels.of(value).names for value in (cells, *(() if box is None else box))]
        self.mu = _checks.positive("mu", mu)
        default = "probability" if box is None else "size"
        self.spacing = _checks.choice("spacing", default if spacing is None else spacing, ("size", "probability"))

    def __repr__(self) -> str:
        box = "" if self.box is None else f", box={tuple(end.tolist() for end in self.box)}"
        return f"Strata({self.cells.tolist()}{box}, mu={self.mu}, spacing={self.spacing!r})"


@dataclass(frozen=True)
class Grid:
    """Strata placed for one problem. The cells of an axis divide -reach < s < reach, and the outer two go on."""

    cells: np.ndarray
    reach: np.ndarray
    positive: np.ndarray
    by_probability: bool
    frames: np.ndarray  # (step, part, axis)

    @property
    def split(self) -> tuple[int, int]:
        """How many axes, and strata, the low part of a stratum's number covers."""
        sizes = np.cumprod(self.cells)
        axes = int((sizes <= _EXACT).sum())
        return axes, int(sizes[axes - 1])

    def _frame(self, part: Part, axis: int) -> Node:
        return entry("table", part * len(self.cells) + axis)

    def laws(self) -> np.ndarray:
        """For each cell of each axis: F(low) / F(high), the same ratio of 1 - F, and ln(F(high) / (1 - F(low))).

        In these terms the inverse distribution function does not underflow, however far out the cell lies.
        """
        rows = []
        for cells, reach in zip(self.cells, self.reach, strict=True):
            inner = np.linspace(-1, 1, cells + 1)[1:-1]
            inner = 2 * np.arctanh(inner * np.tanh(reach / 2)) if self.by_probability else inner * reach
            edges = np.concatenate([[-np.inf], inner, [np.inf]])
            below, above = -np.logaddexp(0, -edges), -np.logaddexp(0, edges)
            rows.append(np.stack([np.exp(-np.diff(below)), np.exp(np.diff(above)), below[1:] - above[:-1]], axis=1))
        return np.concatenate(rows)

    def simulate_x(self) -> list[Node]:
        """The paper's Algorithm 3: a start point, from its cell's ``laws`` and from uniforms."""
        point = []
        for axis, u in enumerate(entries("xi", len(self.cells))):
            below, above, shift = entries("x", 3, 3 * axis)
            s = shift + log((below + u * (1 - below)) / (above + (1 - u) * (1 - above)))
            centre, moved = self._frame(Part.CENTRE, axis), self._frame(Part.SCALE, axis) * s
            point.append(centre * exp(moved) if self.positive[axis] else centre + moved)
        return point

    def locate(self, degree: int, dtype: str) -> list[Node]:
        """The two parts of the number of the stratum that holds x, and then LP1's features.

        A point on an edge, as x0 often is, belongs to the upper cell however the device rounds.
        """
        x, parts, place_values = entries("x", len(self.cells)), [ZERO, ZERO], [1, 1]
        for axis, (cells, reach) in enumerate(zip(self.cells.tolist(), self.reach, strict=True)):
            if cells == 1:
                continue
            centre = self._frame(Part.CENTRE, axis)
            s = log(maximum(x[axis] / centre, _TINY)) if self.positive[axis] else x[axis] - centre
            s = s * self._frame(Part.INVERSE_SCALE, axis)
            if self.by_probability:
                s, reach = 1 / (1 + exp(maximum(-s, _LOWEST_EXPONENT))) - 0.5, np.tanh(reach / 2) / 2
            middle = cells / 2 + min(_EDGE_ROUNDINGS * float(np.finfo(dtype).eps) * cells, _WIDEST_EDGE)
            digit = cell_digit(s * parameter(cells / 2 / reach) + parameter(middle), parameter(cells - 1))
            part = int(axis >= self.split[0])
            parts[part] = parts[part] + digit * parameter(place_values[part])
            place_values[part] *= cells
        if degree == 0:
            return parts
        centred = [x[axis] - self._frame(Part.MEAN, axis) for axis in range(len(x))]
        return parts + [gap * self._frame(Part.INVERSE_SPREAD, axis) for axis, gap in enumerate(centred)]

    def line(self, step: int, axis: int) -> np.ndarray:
        """Points along one axis, through the middle of a step's strata, as (point, entry)."""
        centre, scale = self.frames[step, Part.CENTRE], self.frames[step, Part.SCALE, axis]
        reach = self.reach[axis] if np.isfinite(self.reach[axis]) else _SHOWN_REACH
        moved = scale * np.linspace(-1, 1, _LINE_POINTS) * reach
        points = np.tile(centre, (_LINE_POINTS, 1))
        points[:, axis] = centre[axis] * np.exp(moved) if self.positive[axis] else centre[axis] + moved
        return points

    def is_far(self, step: int, points: np.ndarray) -> np.ndarray:
        """Flags for the points, as (entry, point), that lie where next to no path starts."""
        centre, inverse = (self.frames[step, part][:, None] for part in (Part.CENTRE, Part.INVERSE_SCALE))
        with np.errstate(all="ignore"):
            s = np.where(self.positive[:, None], np.log(np.maximum(points / centre, _TINY)), points - centre) * inverse
        return (np.abs(s) > np.nan_to_num(self.reach, posinf=0)[:, None] + _FAR).any(axis=0)

    def starting_at(self, x0: np.ndarray) -> np.ndarray:
        """The frames as rows, with one more whose start points are all ``x0``."""
        fixed = np.zeros((1, len(Part), len(x0)))
        fixed[0, Part.CENTRE] = x0
        return np.concatenate([self.frames, fixed]).reshape(len(self.frames) + 1, -1)


def _frames(centre: np.ndarray, scale: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    def inverse(value: np.ndarray) -> np.ndarray:
        return np.divide(1, value, out=np.zeros_like(value), where=value > 0)

    return np.stack([centre, scale, inverse(scale), mean, inverse(spread)], axis=1)


def _cannot_cross_zero(chain: Chain) -> np.ndarray:
    """The axes on whose zero the noise dies and the drift does not point down. Euler steps may still overshoot."""
    model, result = chain.problem.model, []
    for axis in range(model.dimension):
        point = np.where(np.arange(model.dimension) == axis, 0, model.start)
        drift, *noise = evaluate([model.drift[axis], *(column[axis] for column in model.columns)], point)
        result.append(drift >= 0 and not np.any(noise))
    return np.array(result)


def _following(run: Run, chain: Chain, mu: float) -> tuple[np.ndarray, np.ndarray]:
    """Which axes are positive, and frames whose logistic laws have the mean and spread of pilot paths."""
    program = chain.forward()
    device = run.device_for("", _PILOT_PATHS * program.cost)
    launcher = Launcher(device, program, run.dtype, run.seed, Purpose.PILOT.stream())
    moments = np.empty((4, chain.steps + 1, len(chain.x)))
    stays, reaches = chain.start >= 0, np.ones(len(chain.x), bool)
    downloads = (device.download_later(states) for _, states in launcher.backwards(_PILOT_PATHS))
    for step, states in zip(range(chain.steps, -1, -1), device.in_turn(downloads), strict=True):
        x = states.astype(float)
        if len(bad := np.flatnonzero(~np.isfinite(x).all(axis=0))):
            raise NumericalError(
                f"{len(bad)} of {_PILOT_PATHS} pilot paths turned NaN or infinite; the first has index {bad[0]}. Guard "
                "the model's roots and logarithms, as in np.sqrt(np.maximum(v, 0)), or take more steps.",
                len(bad),
                int(bad[0]),
            )
        above = x > 0
        counts, logs = np.maximum(above.sum(axis=1), 1), np.log(np.where(above, x, 1))
        centre = logs.sum(axis=1) / counts
        scatter = np.sqrt((above * (logs - centre[:, None]) ** 2).sum(axis=1) / counts)
        moments[:, step] = x.mean(axis=1), x.std(axis=1), np.exp(centre), scatter
        if step:
            stays, reaches = stays & (x >= 0).all(axis=1), reaches & above.any(axis=1)
    positive = reaches & (stays | ((chain.start >= 0) & _cannot_cross_zero(chain)))
    mean, spread, geometric_mean, scatter = moments
    spread[spread <= _NO_SPREAD * np.abs(mean)] = 0
    # At step 0 every path is at x0. Borrowing step 1's spread gives y(0, x) a meaning nearby.
    spread[0], scatter[0] = spread[1], scatter[1]
    geometric_mean[0] = np.where(chain.start > 0, chain.start, geometric_mean[1])
    scale = np.where(positive, scatter * (spread > 0), spread) / (_LOGISTIC_SPREAD * mu)
    return positive, _frames(np.where(positive, geometric_mean, mean), scale, mean, spread)[:-1]


def place(strata: Strata, run: Run, chain: Chain) -> Grid:
    d, by_probability = len(chain.x), strata.spacing == "probability"
    cells, *box = chain.problem.model.per_axis(strata.cells, strata.box or (), strata._labels)  # noqa: SLF001
    if strata.box is None:
        positive, frames = _following(run, chain, strata.mu)
        return Grid(cells, np.full(d, np.inf if by_probability else _EVEN_REACH), positive, by_probability, frames)
    low, high = box
    middle, half = np.tile((low + high) / 2, (chain.steps, 1)), np.tile((high - low) / 2, (chain.steps, 1))
    frames = _frames(middle, np.full_like(middle, 1 / strata.mu), middle, half)
    return Grid(cells, half[0] * strata.mu, np.zeros(d, bool), by_probability, frames)

"""Jumps: as users give them, and as a part of a step."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import TIME, Node, apply, dot, evaluate, exp, inputs, select, substitute, symbols, total
from gpu_vr._tracing.parameter import checked
from gpu_vr._tracing.trace import shaped
from gpu_vr.host.errors import ModelError

MOST_A_STEP = 16.0  # expected jumps
_LOST_SHARE = 1e-6  # of the jumps, that a step has no room for
_HEADROOM = 4  # times the largest rate seen, where it depends on x
_OVERFLOW_SHARE = 1e-3  # a path that would lose more of a step's jumps fails
_NEVER = 1e-14
FAILED_JUMPS = "The jump rate may also have turned negative, or grown so far that it needs more steps."


class Jumps:
    """Jumps that come at ``rate(t, x)`` and add ``size(t, x, z)`` to x. They are not compensated.

    ``z`` is standard normal and new for each jump: a scalar, or an array of ``normals`` entries. A constant may stand
    for either function. A step takes its rate at its start, and makes its jumps one after another at its end.
    """

    def __init__(self, rate: Any, size: Any, *, normals: int = 1) -> None:
        self.rate, self.size = rate if callable(rate) else checked(_checks.real, "rate", rate, 0), size
        self.normals = _checks.count("normals", normals, 0, 64)

    def __repr__(self) -> str:
        return f"Jumps(rate={getattr(self.rate, '__name__', self.rate)}, normals={self.normals})"


class Arrival(NamedTuple):
    """One of the jumps that a step has room for."""

    happens: Node
    chance: Node
    z: list[Node]


def _quantiles(chances: np.ndarray) -> np.ndarray:
    """Of the normal law. Those of 0 and 1 lie beyond every draw."""
    distinct, which = np.unique(np.clip(chances, _NEVER, 1 - _NEVER), return_inverse=True)
    return np.array(list(map(NormalDist().inv_cdf, distinct.tolist())))[which]


class JumpLaw:
    """Traced jumps. ``traced(function, name, **more)`` calls a function of t and x."""

    def __init__(self, jumps: Jumps, x: list[Node], traced: Callable[..., np.ndarray]) -> None:
        if not isinstance(jumps, Jumps):
            raise TypeError(f"jumps must be a Jumps(rate, size), not {jumps!r}")
        self.x, self.z = x, symbols(jumps.normals)
        rate, size = (
            traced(jumps.rate, "rate"),
            traced(jumps.size, "size", z=shaped(self.z, (-1,) if len(self.z) != 1 else ())),
        )
        if rate.size != 1:
            raise ModelError(
                f"the jumps' rate has shape {rate.shape}. It must be a scalar: add the rates, and let z pick."
            )
        if size.shape not in ((), (len(x),)):
            raise ModelError(f"the jumps' size has shape {size.shape}. It must be a scalar or have x0's shape.")
        self.rate: Node = rate.item()
        self.size: list[Node] = list(np.broadcast_to(size, len(x)))

    def highest_rate(self, start: np.ndarray, T: float) -> float:
        """Where the rate depends on x, this is a guess from points around the start."""
        times = {TIME: np.linspace(0, T, 1025)}
        rates = evaluate([self.rate], start, times)[0]
        if not (rates >= 0).all():
            raise ModelError(
                f"the jumps' rate is {rates.min():g} at x0. It must not be negative: use np.maximum(rate, 0)."
            )
        if not inputs([self.rate], "x"):
            return float(rates.max())
        nearby = start[:, None] + np.maximum(np.abs(start), 1)[:, None] * np.random.default_rng(0).uniform(
            -0.5, 1, (len(start), 1025)
        )
        return _HEADROOM * float(np.nan_to_num(evaluate([self.rate], nearby, times), posinf=0).max(initial=rates.max()))

    def room(self, expected: float) -> int:
        """The jumps that a step must have room for, if so many are expected."""
        if expected > MOST_A_STEP * _HEADROOM:
            raise ModelError(
                f"a step would have about {expected:.0f} jumps. Take more steps, for {MOST_A_STEP:.0f} at most."
            )
        count, chance = 1, math.exp(-expected) * expected  # that of just `count` jumps
        while count < 2 * expected or chance * expected / (count + 1) > _LOST_SHARE * expected:
            count += 1
            chance *= expected / count
        return count

    def draws(self, room: int) -> int:
        return 2 + room * len(self.z)

    def arrivals(self, dt: Node, room: int, draws: Sequence[Node]) -> list[Arrival]:
        """Two normal draws make the uniform one that gives a Poisson count, and the rest give the sizes."""
        expected, uniform = self.rate * dt, exp(-0.5 * dot(draws[:2], draws[:2]))
        at_least, exactly, result = -apply("expm1", -expected), exp(-expected), []
        for count in range(1, room + 1):
            z = list(draws[2 + (count - 1) * len(self.z) :][: len(self.z)])
            result.append(Arrival(select(uniform, at_least, 1, 0), at_least, z))
            exactly = exactly * expected * (1 / count)
            at_least = at_least - exactly
        if inputs([self.rate], "x"):
            is_sound = select(self.rate, 0, math.nan, select(_OVERFLOW_SHARE * expected, at_least, math.nan, 0))
            result[0] = result[0]._replace(happens=result[0].happens + is_sound)
        return result

    def held_arrivals(self, grid: TimeGrid, hold: int, room: int, draws: Sequence[Node]) -> list[Arrival]:
        """For a rate that is free of x, from draws that ``hold`` steps share: a count, and each jump's z and time.

        Sobol points then need few dimensions for the jumps, and a finer grid meets the same ones. New draws in each
        step give the same law, so Philox's paths can take this step too.
        """
        expected = evaluate([self.rate], [], {TIME: grid.times[:-1] + grid.dts / 2})[0] * grid.dts
        starts, which = np.arange(0, grid.steps, hold), np.arange(grid.steps) // hold
        whole, before = np.add.reduceat(expected, starts), expected.cumsum() - expected
        share, passed = np.array([expected, before - before[starts][which]]) / np.maximum(whole[which], 1e-300)
        earliest, latest = (grid.per_step(_quantiles(ends)) for ends in (passed, passed + share))
        at_least, exactly, result = -np.expm1(-whole), np.exp(-whole), []
        for count in range(1, room + 1):
            *z, time = draws[1 + (count - 1) * (len(self.z) + 1) :][: len(self.z) + 1]
            is_now, least = select(time, earliest, 0, select(time, latest, 1, 0)), -_quantiles(at_least)
            chance = grid.per_step(np.maximum(at_least, 0)[which] * share)
            result.append(Arrival(select(grid.per_step(least[which]), draws[0], is_now, 0), chance, z))
            exactly = exactly * whole / count
            at_least = at_least - exactly
        return result

    def after(self, state: list[Node], arrivals: Sequence[Arrival]) -> list[Node]:
        for happens, _, z in arrivals:
            sizes = substitute(self.size, [*self.x, *self.z], [*state, *z])
            state = [x + apply("where", happens, size, 0) for x, size in zip(state, sizes, strict=True)]
        return state


def martingale_terms(arrivals: Sequence[Arrival], polynomials: Callable[[list[Node]], list[Node]]) -> list[Node]:
    """Sums over a step's jumps that have mean zero: their count less its mean, and polynomials of mean zero in z."""
    if not arrivals:
        return []
    each = [[happens - chance, *(happens * term for term in polynomials(z))] for happens, chance, z in arrivals]
    return [total(terms) for terms in zip(*each, strict=True)]

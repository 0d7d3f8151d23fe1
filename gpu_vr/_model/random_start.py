"""A start that differs from path to path. A chain draws it at the beginning of its first step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._model.functions import Returned, Value
from gpu_vr._tracing.graph import Node, evaluate, substitute, symbols, walk
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr._tracing.variables import Rebinding
from gpu_vr.host.errors import ModelError

MOST_NORMALS = _checks.MAX_DIMENSION
_TRIED_DRAWS = 1 << 12


class Random:
    """A random start, in place of ``x0``: each path starts at ``draw(z)``.

    Parameters
    ----------
    draw : function
        Takes standard normal draws ``z``, and returns a scalar or shape ``(d,)``. It is traced as a drift is, so it
        may hold a ``Parameter``.
    normals : int
        How many draws it takes. One comes as a scalar, and more as an array.

    Examples
    --------
    An Ornstein–Uhlenbeck process that starts in its stationary law keeps the variance 1/2:

    >>> import gpu_vr as vr
    >>> sde = vr.SDE(lambda t, x: -x, 1, vr.Random(lambda z: 0.5**0.5 * z), T=1)
    >>> round(vr.expectation(sde, lambda x: x * x, rmse=1e-3, seed=1).value, 2)
    0.5
    """

    def __init__(self, draw: Callable[[Value], Returned], *, normals: int = 1) -> None:
        if not callable(draw):
            raise TypeError(f"draw must be a function of normal draws, as in lambda z: 1 + 0.1 * z, not {draw!r}")
        self.draw = draw
        self.normals = _checks.count("normals", normals, 1, MOST_NORMALS)

    def __repr__(self) -> str:
        return f"Random({getattr(self.draw, '__name__', 'draw')}, normals={self.normals})"


def as_draws(z: Sequence[Node]) -> np.ndarray:
    """As users' functions get them: one is a scalar."""
    return shaped(z, () if len(z) == 1 else (-1,))


def _traced(start: Random) -> tuple[list[Node], np.ndarray]:
    z = symbols(start.normals)
    return z, trace(start.draw, "draw", z=as_draws(z))


def central(start: Any) -> Any:
    """A ``Random``'s value where its draws are zero. Anything else is returned as it is."""
    if not isinstance(start, Random):
        return start
    _, nodes = _traced(start)
    values = evaluate(list(nodes.flat), []).reshape(nodes.shape)
    if not np.isfinite(values).all():
        raise ModelError(f"draw(z) is {values} at z = 0. It must be finite for every z: guard divisors and logarithms.")
    return values


def combined(function: Callable[..., Any], *parts: Any) -> Any:
    """``function(*parts)``. If any part is ``Random`` so is the result, and each part keeps draws of its own."""
    counts = [part.normals if isinstance(part, Random) else 0 for part in parts]
    if not any(counts):
        return function(*parts)

    def draw(z: Value) -> Any:
        draws = [z] if sum(counts) == 1 else list(z)
        values = []
        for part, first, count in zip(parts, np.cumsum([0, *counts]), counts, strict=False):
            if count:
                part = part.draw(draws[first] if count == 1 else z[first : first + count])
            values.append(part)
        return function(*values)

    return Random(draw, normals=sum(counts))


class StartLaw(NamedTuple):
    """The start as graphs in the draws z. A fixed start has none."""

    z: list[Node]
    x: list[Node]

    @classmethod
    def of(cls, start: Random) -> "StartLaw":
        z, nodes = _traced(start)
        return cls(z, list(nodes.flat))

    def at(self, draws: Sequence[Node | float]) -> list[Node]:
        return substitute(self.x, self.z, draws)

    def reads_draws(self, i: int) -> bool:
        return not set(walk([self.x[i]])).isdisjoint(self.z)

    def rebound(self, rebind: Rebinding) -> "StartLaw":
        return StartLaw(self.z, rebind(self.x))

    def sample(self) -> np.ndarray:
        """A few thousand starts, as (entry, point). Raises if any is not finite."""
        draws = np.random.default_rng(0).standard_normal((len(self.z), _TRIED_DRAWS if self.z else 1))
        points = evaluate(self.x, [], dict(zip(self.z, draws, strict=True))).reshape(len(self.x), -1)
        is_finite = np.isfinite(points).all(axis=0)
        if not is_finite.all():
            raise ModelError(
                f"the start is NaN or infinite for the draws z = {draws[:, is_finite.argmin()].round(2).tolist()}. "
                "z is standard normal, so it may be negative: guard roots and logarithms."
            )
        return points

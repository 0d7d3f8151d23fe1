"""Moves of the state on known dates. A step that ends on one makes it last, and before the contract looks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._model.functions import JumpSize, OfTimeAndState
from gpu_vr._model.grid import TimeGrid, dates_until, since_start
from gpu_vr._model.random_start import as_draws
from gpu_vr._tracing.graph import TIME, Node, substitute, symbols
from gpu_vr._tracing.variables import Rebinding
from gpu_vr.host.errors import ModelError


class Impulses:
    """On each of the dates, x gains ``size(t, x)``: a cash dividend, a dose or a reset.

    A contract's date, an exercise date or a time of ``At`` that falls on an impulse sees the state after it.

    Parameters
    ----------
    dates : float or array_like of shape (n,)
        Between t0 and T, in any order. They are added to the grid.
    size : function or constant
        ``size(t, x)``, or with draws ``size(t, x, z)``. It returns a scalar or x0's shape, and may hold a
        ``Parameter``. For amounts that differ from date to date, look them up by t, as ``np.interp`` does.
    normals : int
        How many standard normal draws ``z`` has. They are new on each date. One comes as a scalar.

    Examples
    --------
    A call on a stock that pays 4 at half time, or all that it is worth if that is less:

    >>> import numpy as np
    >>> import gpu_vr as vr
    >>> dividend = vr.Impulses([0.5], lambda t, x: -np.minimum(x, 4))
    >>> stock = vr.models.GBM(100, 0.03, 0.25, T=1, impulses=dividend)
    >>> round(vr.expectation(stock, lambda x: np.maximum(x - 100, 0), discount=0.03, rmse=1e-4, seed=1).value, 2)
    9.32
    """

    def __init__(self, dates: ArrayLike, size: OfTimeAndState | JumpSize, *, normals: int = 0) -> None:
        self.dates = _checks.distinct_dates(dates)
        self.size = size
        self.normals = _checks.count("normals", normals, 0, 64)

    def __repr__(self) -> str:
        return f"Impulses({len(self.dates)} date{'' if len(self.dates) == 1 else 's'}, normals={self.normals})"


@dataclass(frozen=True, eq=False)
class ImpulseLaw:
    """Traced impulses. The size is a graph in t, x and z, and the dates are in the grid's time."""

    x: list[Node]
    z: list[Node]
    dates: np.ndarray
    size: list[Node]

    @classmethod
    def of(
        cls, impulses: Impulses, x: list[Node], trace: Callable[..., np.ndarray], t0: float, T: float
    ) -> "ImpulseLaw":
        """``trace(function, name, **more)`` traces a function of t and x. The grid's time runs up to T."""
        if not isinstance(impulses, Impulses):
            raise TypeError(f"impulses must be an Impulses(dates, size), not {impulses!r}")
        dates = np.unique(since_start(impulses.dates, t0, T, "Drop it, or raise T.", "the impulses' dates"))
        z = symbols(impulses.normals)
        size = trace(impulses.size, "size", **({"z": as_draws(z)} if z else {}))
        if size.shape not in ((), (len(x),)):
            raise ModelError(f"the impulses' size has shape {size.shape}. It must be a scalar or have x0's shape.")
        return cls(x, z, dates, list(np.broadcast_to(size, len(x))))

    def rebound(self, rebind: Rebinding) -> "ImpulseLaw":
        return replace(self, size=rebind(self.size))

    def within(self, T: float) -> "ImpulseLaw | None":
        """Those after the start and up to T, if there are any."""
        dates = dates_until(self.dates[self.dates > 0], T)
        return replace(self, dates=dates) if len(dates) else None

    def after(self, t: Node, state: Sequence[Node], draws: Sequence[Node]) -> list[Node]:
        sizes = substitute(self.size, [TIME, *self.x, *self.z], [t, *state, *draws])
        return [x + size for x, size in zip(state, sizes, strict=True)]

    def fewest_steps_apart(self, grid: TimeGrid) -> int:
        """So many steps in a row end on one date at most."""
        return int(np.diff(np.unique(grid.nearest(self.dates))).min(initial=grid.steps))

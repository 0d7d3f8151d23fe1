"""What users put in a payoff's place when it depends on the path."""

from typing import Any

import numpy as np

from gpu_vr import _checks


class Path:
    """A contract with dates, and a memory ``a`` of what happened on them.

    The memory begins as ``start``: numbers, or a function of x0. On each date ``cashflow(t, x, a)`` is paid, and then
    ``a = update(t, x, a)``. ``payoff(x, a)`` is paid at T. The dates lie in [0, T] in any order, and are added to the
    grid.
    """

    def __init__(self, dates: Any, payoff: Any, *, start: Any = 0.0, update: Any = None, cashflow: Any = None) -> None:
        self.dates = np.sort(_checks.array("dates", dates), axis=None)
        if np.ndim(dates) > 1 or len(repeated := self.dates[1:][np.diff(self.dates) == 0]):
            fault = f"has shape {np.shape(dates)}" if np.ndim(dates) > 1 else f"holds {repeated[0]:g} twice"
            raise ValueError(f"dates must be a list of different times, but {fault}")
        if isinstance(payoff, Path | Barrier | Extremes):
            raise TypeError(
                "a Path's payoff is a function payoff(x, a). A Barrier goes outside: Barrier(Path(...), inside)"
            )
        self.payoff, self.start, self.update, self.cashflow = payoff, start, update, cashflow

    def __repr__(self) -> str:
        return f"Path({len(self.dates)} dates)"


class Extremes:
    """``payoff(x, low, high)``, with the extremes in continuous time of the scalar ``of(t, x)``, by default x."""

    def __init__(self, payoff: Any, *, of: Any = None) -> None:
        if isinstance(payoff, Path | Barrier | Extremes):
            raise TypeError("the payoff of Extremes is a function payoff(x, low, high). A Barrier goes outside it.")
        self.payoff, self.of = payoff, of

    def __repr__(self) -> str:
        return "Extremes(...)"


class Barrier:
    """A payoff that is paid only if the path stays inside a region, watched in continuous time.

    ``inside(t, x)`` gives one or more smooth numbers, such as ``x - 90``, that are all positive while the path lives.
    When one reaches zero, ``rebate(t, x)`` is paid and ``running`` stops. ``payoff`` may be a ``Path`` or ``Extremes``.
    """

    def __init__(self, payoff: Any, inside: Any, *, rebate: Any = 0.0) -> None:
        if isinstance(payoff, Barrier):
            raise TypeError("barriers do not nest. Let one inside(t, x) return a number for each boundary.")
        if not callable(inside):
            raise TypeError(f"inside must be a function, as in lambda t, x: x - 90, not {inside!r}")
        self.payoff, self.inside, self.rebate = payoff, inside, rebate

    def __repr__(self) -> str:
        return f"Barrier({self.payoff if isinstance(self.payoff, Path | Extremes) else '...'})"

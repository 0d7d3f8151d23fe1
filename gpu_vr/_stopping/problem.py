"""An optimal stopping problem in discrete time: a chain, a reward, and the times of its grid at which one may stop."""

import contextlib
import copy
import inspect
from typing import Any

import numpy as np

from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.exactness import is_exact
from gpu_vr._diagnostics.resolution import dates_of, holds_its_dates
from gpu_vr._model.contracts import Barrier, Extremes, Path
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import SDE, Dynamics
from gpu_vr._schemes.catalogue import Scheme
from gpu_vr._tracing.graph import TIME, Node, evaluate, parameter, substitute
from gpu_vr._tracing.trace import shaped
from gpu_vr.host.errors import ModelError

_DATE_ROUNDING = 1e-6  # of T
_INEXACT_STEPS = 32  # at least, unless they are given
_JUMPS_A_STEP = 4


def _takes(function: Any, count: int) -> bool:
    """Whether it needs just so many arguments."""
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        by_place = [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
        return sum(each.default is each.empty for each in by_place) == count
    return False


def _without_time(reward: Any) -> tuple[Any, Any]:
    """The contract, and apart from it the reward's function if that reads the time."""
    if isinstance(reward, Barrier | Path):
        contract = copy.copy(reward)
        if isinstance(reward, Barrier):
            contract.payoff, timed = _without_time(reward.payoff)
            return contract, timed
        if not _takes(reward.payoff, 3):
            return reward, None
        contract.payoff = 0
        return contract, reward.payoff
    return (reward, None) if isinstance(reward, Extremes) or _takes(reward, 1) else (0, reward)


def _checked_dates(dates: np.ndarray, T: float) -> np.ndarray:
    if dates.ndim > 1 or not dates.size:
        raise ValueError(f"dates must be a list of one or more times, but has shape {dates.shape}")
    if len(outside := dates[(dates < 0) | (dates > T * (1 + _DATE_ROUNDING))]):
        raise ValueError(
            f"dates must be times between 0 and T = {T:g}, but one is {outside[0]:g}. For n even dates, pass "
            "np.arange(1, n + 1) * T / n."
        )
    return np.unique(np.where(dates > T * (1 - _DATE_ROUNDING), T, dates))


class Stopping:
    """The grid ends at the last date, where every path must stop. ``reward`` is a graph in t and the chain's x."""

    def __init__(self, sde: SDE, scheme: str | Scheme, reward: Any, dates: np.ndarray, discount: Any) -> None:
        T = Dynamics(sde).T
        self.dates = _checked_dates(dates, T)
        contract, timed = _without_time(reward)
        self.problem = problem = Problem(sde, scheme, contract, discount)
        problem.sharpen()
        model, terms = problem.model, problem.terms
        model.T = float(self.dates[-1]) or T
        terms.dates = terms.dates[terms.dates <= model.T * (1 + _DATE_ROUNDING)].clip(max=model.T)
        memory = {"a": shaped(terms.memory, terms.memory_shape)} if terms.update else {}
        values = np.array(problem.payoff) if timed is None else model.trace(timed, "reward", **memory)
        if values.size != 1 or len(problem.payoff) != 1:
            raise ModelError(f"reward has shape {values.shape}. It must be a scalar: solve for each entry by itself.")
        self.reward: Node = values.item()
        problem.payoff = problem.asked_payoff = terms.payoff = substitute([self.reward], [TIME], [parameter(model.T)])

    @property
    def at_once(self) -> float:
        """What stopping at time 0 pays. A chain settles that date in its first step, so its start has not seen it."""
        terms, start = self.problem.terms, self.problem.terms.start
        if terms.inside and not (evaluate(terms.inside, start) > 0).all():
            return float(evaluate(terms.rebate, start)[0])
        if 0 not in terms.dates:
            return float(evaluate([self.reward], start)[0])
        (reward,) = substitute([self.reward], terms.memory, terms.update)
        return float(evaluate([reward + terms.cashflow[0]], start)[0])

    def is_exact_on(self, grid: TimeGrid) -> bool:
        return is_exact(self.problem.chain(grid)) and holds_its_dates(self.problem, grid)

    def grid(self, steps: int | np.ndarray | None) -> TimeGrid:
        """By default one step from date to date if that is exact, and otherwise enough for a small bias."""
        problem, T = self.problem, self.problem.model.T
        if isinstance(steps, np.ndarray):
            steps = np.append(steps[steps < T * (1 - _DATE_ROUNDING)], T)
        if steps is not None:
            return problem.grid(steps).with_dates(self.dates)
        inner = problem.grid(1).with_dates(self.dates).with_dates(dates_of(problem)).times[1:-1]
        fewest = int(problem.model.highest_jump_rate * T / _JUMPS_A_STEP) + 1
        grid = TimeGrid.through(inner, T, fewest)
        return grid if self.is_exact_on(grid) else TimeGrid.through(inner, T, max(fewest, _INEXACT_STEPS))

    def rows(self, grid: TimeGrid) -> np.ndarray:
        """Each date's place among the grid's times."""
        return np.unique(np.rint(grid.position(self.dates)).astype(int))

"""A family's rows: one for each member in each scenario. Any of them can be had as a problem of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain.problem import Problem
from gpu_vr._model.grid import DATE_ROUNDING, TimeGrid, dates_until, since_start
from gpu_vr._sweeps.families import Family
from gpu_vr._sweeps.scenarios import Scenarios
from gpu_vr._sweeps.task import Steps, Task
from gpu_vr._tracing.graph import ONE, Node, evaluate, parameter, walk
from gpu_vr._tracing.variables import Rebinding, variable, variables_in

_JUMPS_IN_TIME = ("lt", "le", "eq", "select", "floor", "rint", "search")


class Case(NamedTuple):
    """One row's problem. The swept variables that it still has are ``twins``, each with that row's value."""

    problem: Problem
    task: Task
    steps: Steps
    twins: dict[Node, Node]


def _within(dates: np.ndarray, t0: float, T: float, name: str = "dates") -> np.ndarray:
    """Raise if a scenario's own T comes before any of these times of the grid."""
    since_start(t0 + dates, t0, T, "Drop it, or raise T.", name)
    return dates_until(dates, T)


def _variables_in_dates(roots: list[Node]) -> set[Node]:
    """Those that move a time at which a function of time alone jumps."""
    timed: set[Node] = set()
    random: set[Node] = set()
    conditions: list[Node] = []
    for node in walk(roots):
        if node.op in ("x", "xi", "symbol") or not random.isdisjoint(node.args):
            random.add(node)
        elif node.op == "t" or not timed.isdisjoint(node.args):
            timed.add(node)
        compared = node.args[:2]
        if node.op in _JUMPS_IN_TIME and random.isdisjoint(compared) and not timed.isdisjoint(compared):
            conditions += compared
    return variables_in(conditions)


@dataclass(frozen=True, eq=False)
class FamilyRows:
    """Row r is member r % members in scenario r // members.

    ``plain`` has the model with all swept variables. On a given grid, all contracts take the ``shared_dates``.
    """

    plain: Problem
    task: Task
    family: Family
    scenarios: Scenarios
    steps: Steps | None
    shared_dates: np.ndarray

    @property
    def count(self) -> int:
        return self.scenarios.count * self.family.members

    @property
    def times(self) -> int:
        return self.family.entries.shape[1]

    @cached_property
    def problem(self) -> Problem:
        return replace(self.plain, terms=self.family.terms)

    def at_time(self, number: int) -> "FamilyRows":
        return replace(self, family=self.family.at_time(number))

    def values(self, rows: np.ndarray) -> dict[Node, np.ndarray]:
        scenarios, members = np.divmod(rows, self.family.members)
        return self.scenarios.values(scenarios) | {node: each[members] for node, each in self.family.numbers.items()}

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's scenario, and the call's entry for each of its times and values."""
        scenarios, members = np.divmod(rows, self.family.members)
        return scenarios, self.family.entries[members].reshape(len(rows), -1)

    @cached_property
    def _variables_in_t(self) -> set[Node]:
        """Those of T, unless it is differentiated. Its grid then stays, and the model's time runs at another pace."""
        found = variables_in([self.plain.model.pace])
        return set() if found & set(self.task.variables) else found

    @cached_property
    def _variables_in_grid(self) -> set[Node]:
        """Rows that differ in one of these need different grids."""
        problem = self.problem
        found = _variables_in_dates(problem.nodes())
        has_dates = len(problem.dates) or len(self.shared_dates) or self.family.horizon or np.ndim(self.steps)  # type: ignore[arg-type]
        if has_dates or problem.scheme.name == "custom" or found & self._variables_in_t:
            found |= self._variables_in_t
        return found

    def on_each_grid(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The rows, in sets that can share a grid."""
        columns = [values for node, values in self.values(rows).items() if node in self._variables_in_grid]
        if not columns:
            yield rows
            return
        _, which, counts = np.unique(np.column_stack(columns), axis=0, return_inverse=True, return_counts=True)
        yield from np.split(rows[np.argsort(which.ravel(), kind="stable")], counts.cumsum()[:-1])

    def _steps(self, problem: Problem, horizon: float) -> Steps:
        """The user's grid with all dates, up to the horizon."""
        if self.steps is None:
            return 1
        if not len(self.shared_dates) and horizon == problem.model.T:
            return self.steps
        t0 = problem.model.t0
        dates = _within(self.shared_dates, t0, problem.model.T)
        times = TimeGrid.of(self.steps, problem.model.T, t0).with_dates(dates).times
        return t0 + np.append(times[times < horizon * (1 - DATE_ROUNDING)], horizon)

    def case(self, row: int, alone: bool) -> Case:
        """``alone`` puts numbers in place of all variables that the task does not need."""
        problem = self.problem
        model = problem.model
        values = {node: float(each[0]) for node, each in self.values(np.array([row])).items()}
        is_kept = {
            node: node in self.task.variables or not (alone or node in self._variables_in_grid) for node in values
        }
        twins = {node: variable(value) for node, value in values.items() if is_kept[node]}
        new = {node: twins.get(node) or parameter(value) for node, value in values.items()}

        T = model.T
        if model.pace is not ONE:
            own_T = _checks.positive("T − t0" if model.t0 else "T", float(evaluate(model.pace.args[:1], [], values)[0]))
            if self._variables_in_t and self._variables_in_t.isdisjoint(twins):
                new[model.pace] = ONE
                T = own_T
        _within(problem.dates, model.t0, T)
        horizon = self.family.horizon or problem.terms.times.max(initial=0) or T
        horizon = float(_within(np.array([horizon]), model.t0, T, "times")[0])
        steps = self._steps(replace(problem, model=replace(model, T=T)), horizon)
        rebind = Rebinding(new)
        return Case(problem.rebound(rebind, horizon), self.task.rebound(rebind), steps, twins)

"""Answer many questions.

1. The contracts' values are sorted into families. A family has a row for each of its members in each scenario.
2. The rows are split into those that can share a grid, and then into kinds, each of which shares its graphs.
3. A few probes choose a kind's first grid, and its rows run in batches.
4. What a batch leaves undone runs alone, as a call of its own would.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._levels import obstacles
from gpu_vr._levels.controller import WORTH_CHANGING
from gpu_vr._levels.settings import DEFAULT_MAX_STEPS, FINE_STEPS, Target
from gpu_vr._levels.tolerance import Tolerance
from gpu_vr._model.grid import TimeGrid
from gpu_vr._results.estimate import PLAIN, biases_of
from gpu_vr._sampling.checkpoints import resume
from gpu_vr._sampling.fixed_grid import STEP_BIAS
from gpu_vr._sampling.goal import Goal
from gpu_vr._sampling.variance_reduction import describe_method
from gpu_vr._sweeps.answers import Answers
from gpu_vr._sweeps.batches import COLUMNS_A_BATCH, SET_UP_COST, Batches
from gpu_vr._sweeps.controller import Figures, Outcome
from gpu_vr._sweeps.families import UNWANTED, families
from gpu_vr._sweeps.kinds import Kind, representative
from gpu_vr._sweeps.probes import Probed, probed
from gpu_vr._sweeps.questions import Questions, Tolerances
from gpu_vr._sweeps.rows import FamilyRows
from gpu_vr._sweeps.task import Steps, Task
from gpu_vr._tracing.packing import pack_graph
from gpu_vr._tracing.variables import at_values, bound, walk_with_tables
from gpu_vr.host.device import spans
from gpu_vr.host.errors import ModelError, NumericalError
from gpu_vr.host.run import Run

FAULTS = (ModelError, NumericalError, ValueError)  # of one scenario, which leave the others their results
_MOST_WARNINGS = 3  # that are passed on from single rows
_EXPLAINED_FAILURES = 3  # rows whose paths fail are run alone for the cause, up to so many


class Failure(NamedTuple):
    row: int
    fault: Exception


def _kind_of(run: Run, rows: FamilyRows, row: int, count: int, max_steps: int) -> Kind | Probed | int | Failure:
    """The kind that a row represents among so many, or else what becomes of that row alone."""
    runs_alone = rows.task.runs_rows_alone
    if count * rows.times > 1:
        with contextlib.suppress(*FAULTS):  # with numbers in place of its variables, it may yet be sound
            return Kind(run, rows, row, max_steps)
    if runs_alone:
        return row
    try:
        kind = Kind(run, rows, row, max_steps, alone=True)
    except FAULTS as fault:
        return Failure(row, fault)
    return Probed(kind, np.array([row]), [kind])


def kinds_of(run: Run, rows: FamilyRows, numbers: np.ndarray, max_steps: int) -> Iterator[Probed | int | Failure]:
    """The rows in sets that can run together. A bare number is a row that must run alone."""
    waiting = list(rows.on_each_grid(numbers))[::-1]
    while waiting:
        numbers = waiting.pop()
        if not len(numbers):
            continue
        row = representative(rows, numbers)
        kind = _kind_of(run, rows, row, len(numbers), max_steps)
        if not isinstance(kind, Kind):
            waiting.append(numbers[numbers != row])
            yield kind
            continue
        is_served = kind.serves(numbers) | (numbers == row)
        waiting.append(numbers[~is_served])
        found = probed(kind, row, numbers[is_served])
        if isinstance(found, Probed):
            yield found
        else:
            waiting += found


def rows_of(questions: Questions, task: Task, steps: Steps | None) -> Iterator[FamilyRows]:
    """Each family's, for all times after the start."""
    plain = questions.plain
    dates = np.empty(0)
    if steps is not None and questions.contracts:  # all contracts follow the very same paths
        dates = np.unique(np.concatenate([[*each.terms.dates, *each.times] for each in questions.contracts]))
        plain = replace(plain, draws_for_extremes=any(each.terms.has_extremes for each in questions.contracts))
    for family in families(questions.contracts, task.quantities):
        rows = FamilyRows(plain, task, family, questions.scenarios, steps, dates)
        if task.takes_times_together(rows.problem):
            yield rows
        else:
            yield from map(rows.at_time, range(rows.times))


class Sweep:
    """``steps`` and a ``Goal`` are for a given grid. A ``Target`` has its errors from ``tolerances``."""

    def __init__(
        self,
        run: Run,
        questions: Questions,
        task: Task,
        goal: Target | Goal,
        steps: Steps | None,
        tolerances: Tolerances | None,
    ) -> None:
        self.run = run
        self.questions = questions
        self.task = task
        self.goal = goal
        self.steps = steps
        self.tolerances = tolerances
        self.max_steps = goal.max_steps if isinstance(goal, Target) else DEFAULT_MAX_STEPS
        model = questions.plain.model
        self.answers = Answers(questions.scenarios, questions.contracts, task.quantities, model.t0 + model.T)
        self._first_fault: Exception | None = None
        self._explained = 0
        self._alone = 0
        self._warned: set[str] = set()

    def _identity(self) -> object:
        questions = self.questions
        plain = questions.plain
        graphs = questions.graphs()
        places = {node: place for place, node in enumerate(walk_with_tables(graphs))}
        variables = [places.get(node) for node in [*questions.scenarios.variables, *self.task.variables]]
        times = [(each.terms.dates, each.times, len(each.terms.payoff)) for each in questions.contracts]
        work = (
            (self.goal.stderr or self.goal.paths)
            if isinstance(self.goal, Goal)
            else self.tolerances and self.tolerances.whole
        )
        scheme = plain.scheme.name, plain.scheme.noise, plain.scheme.order
        problem = list(pack_graph(bound([*graphs, *questions.own_step()])).values()), plain.model.T, times, scheme
        settings = self.steps, work, self.task.sampler, describe_method(self.task.request, plain), self.task.identity
        rest = plain.model.identity_beside_the_equation()
        return "many questions", problem, questions.scenarios.identity, variables, settings, *rest

    def answer(self) -> Answers:
        questions = self.questions
        answers = self.answers
        resume(self.run, questions.plain, lambda _: self._identity())
        is_valid = np.ones(questions.scenarios.count, bool)
        everything = np.arange(answers.shape[1])
        families_of_rows = list(rows_of(questions, self.task, self.steps))
        if self._samples_the_start:
            families_of_rows += rows_of(questions.at_the_start(), self.task, None if self.steps is None else 1)
        else:
            self._at_the_start()
        for flags, cause in questions.out_of_range():
            is_valid &= ~flags
            scenarios = np.flatnonzero(flags)
            answers.put((scenarios, np.tile(everything, (len(scenarios), 1))), answers.cause(cause))
            self._first_fault = self._first_fault or (
                ValueError(f"in every scenario, {cause}") if flags.any() else None
            )

        for rows in families_of_rows:
            numbers = np.flatnonzero(np.repeat(is_valid, rows.family.members))
            self._answer_rows(rows, numbers)
            self._answer_contracts_apart(rows, numbers)
        if self._first_fault and not answers.has_any_value:
            raise self._first_fault
        if isinstance(self.goal, Goal):
            answers.notes = {STEP_BIAS: None} | answers.notes
        elif answers.figures["value"].size > 1:
            answers.notes = {self._in_words(): None} | answers.notes
        return answers

    @property
    def _samples_the_start(self) -> bool:
        return self.questions.plain.model.random_start is not None

    def _in_words(self) -> str:
        words = "Each entry has its own levels and paths, up to those shown."
        return f"{words} {self._alone:,} took a run of their own." if self._alone else words

    def _at_the_start(self) -> None:
        """Values at a fixed start are known."""
        scenarios = self.questions.scenarios
        model = self.questions.plain.model
        for contract in self.questions.contracts:
            if 0 not in contract.times:
                continue
            graphs = self.task.quantities_of(contract.terms.value_at_start(model, model.x0))
            for first, last in spans(0, scenarios.count, COLUMNS_A_BATCH):
                numbers = np.arange(first, last)
                values = np.broadcast_to(at_values(graphs, scenarios.values(numbers)).T, (len(numbers), len(graphs)))
                cause = np.where(np.isfinite(values), 0, self.answers.cause("the payoff is not finite at x0"))
                zeros = dict.fromkeys(("stderr", "bias", "variance", "plain_variance"), np.array(0.0))
                self.answers.put(
                    (numbers, np.tile(contract.entries[0], (len(numbers), 1))), cause, value=values, **zeros
                )

    def _answer_rows(self, rows: FamilyRows, numbers: np.ndarray) -> None:
        is_wanted = (rows.family.entries != UNWANTED).any(axis=(1, 2))
        numbers = numbers[is_wanted[numbers % rows.family.members]]
        if not len(numbers):
            return
        found = kinds_of(self.run, rows, numbers, self.max_steps) if self.task.takes_rows else numbers.tolist()
        for each in found:
            if isinstance(each, Failure):
                self._put_fault(rows.entries(np.array([each.row])), each.fault)
            elif isinstance(each, Probed) and not (each.obstacle and self.task.runs_rows_alone):
                self._answer_probed(each)
            else:  # where the cap on steps is too low for a probe, each row must find out for itself
                for row, time in itertools.product(
                    each.numbers if isinstance(each, Probed) else [each], range(rows.times)
                ):
                    self._answer_alone(rows.at_time(time), int(row))

    def _answer_contracts_apart(self, rows: FamilyRows, numbers: np.ndarray) -> None:
        """Values of one program fail together. So where those of several contracts have, each contract runs again."""
        first_entries = [each.first_entry for each in self.questions.contracts]
        contracts = np.searchsorted(first_entries, rows.family.entries[0].max(axis=0), side="right")
        if len(np.unique(contracts)) < 2:
            return
        scenarios, entries = rows.entries(numbers)
        is_nan = np.isnan(self.answers.figures["value"][scenarios[:, None], entries]).all(axis=2)
        failed = numbers[(is_nan & (entries != UNWANTED)).any(axis=1)]
        for contract in np.unique(contracts) if len(failed) else ():
            self._answer_rows(
                replace(rows, family=rows.family.with_values(np.flatnonzero(contracts == contract))), failed
            )

    def _put_fault(self, places: tuple[np.ndarray, np.ndarray], fault: Exception) -> None:
        self._first_fault = self._first_fault or fault
        self.answers.put(places, self.answers.cause(str(fault)))

    def _tolerance(self, rows: FamilyRows, numbers: np.ndarray) -> Tolerance:
        places = rows.entries(numbers)
        if self.tolerances:
            return self.tolerances.at(places)
        assert isinstance(self.goal, Goal)
        absolute = np.repeat(
            np.where(places[1] == UNWANTED, math.inf, self.goal.stderr or math.inf), self.task.quantities, axis=1
        )
        return Tolerance(absolute, np.zeros(absolute.shape))

    def _batches(self, found: Probed, first: TimeGrid | None = None) -> Batches:
        tolerance = functools.partial(self._tolerance, found.kind.rows)
        with _checks.collecting_warnings() as cautions:  # each probe may have the same to say
            batches = Batches(found, self.goal, first or found.most_demanding.first, tolerance)
        self._pass_on(cautions[:1])
        return batches

    def _pass_on(self, warnings: list[str]) -> None:
        for message in warnings:
            if message not in self._warned and len(self._warned) < _MOST_WARNINGS:
                self._warned.add(message)
                _checks.warn(message)

    def _cost_time_by_time(self, found: Probed) -> float:
        """Foreseen from the last time. Each then has Sobol points of its own, and may be preintegrated."""
        rows = found.kind.rows
        last = rows.at_time(rows.times - 1)
        try:
            kind = Kind(self.run, last, representative(last, found.numbers), self.max_steps)
            served = found.numbers[kind.serves(found.numbers)]
            cost = self._batches(Probed(kind, served, [kind])).choose_integrand() * len(found.numbers) / len(served)
        except FAULTS:
            return math.inf
        return rows.times * (cost + SET_UP_COST)

    def _answer_probed(self, found: Probed) -> None:
        rows = found.kind.rows
        batches = self._batches(found)
        if self.task.to_error and len(found.numbers) > 1 and (rows.times > 1 or batches.has_a_choice):
            cost = batches.choose_integrand()
            may_gain = rows.times > 1 and cost > 2 * rows.times * SET_UP_COST
            if may_gain and self._cost_time_by_time(found) < WORTH_CHANGING * cost:
                for time in range(rows.times):
                    self._answer_rows(rows.at_time(time), found.numbers)
                return
        self._answer_in_batches(batches)

    def _answer_in_batches(self, batches: Batches) -> None:
        """Rows whose paths fail start again on a finer grid, if the solver chooses that."""
        found = batches.probed
        first = batches.grids.first
        rows = found.kind.rows
        again: dict[int, list[np.ndarray]] = {}
        for some, figures in batches:
            self._put(rows, some, figures)
            outcomes = figures.outcome.reshape(len(some), rows.times, -1)
            has_failed = (outcomes == Outcome.FAILED).any(axis=2)
            finer = 2 * figures.steps[:, 0].astype(int)
            may_retry = has_failed.any(axis=1) & self.task.to_error & (finer <= min(FINE_STEPS, self.max_steps) // 8)
            for steps in np.unique(finer[may_retry]).tolist():
                again.setdefault(steps, []).append(some[may_retry & (finer == steps)])
            for place, time in np.argwhere((outcomes == Outcome.LEFT_ALONE).any(axis=2)).tolist():
                self._answer_alone(rows.at_time(time), int(some[place]), has_an_estimate=True)
            for place, time in np.argwhere(has_failed & ~may_retry[:, None]).tolist():
                self._explain_failure(rows.at_time(time), int(some[place]))
        self._note(batches)
        for steps, parts in again.items():
            failed = found._replace(numbers=np.concatenate(parts))
            self._answer_in_batches(self._batches(failed, first.halved(first.halvings_to(steps))))

    def _note(self, batches: Batches) -> None:
        self.answers.notes |= dict.fromkeys(batches.notes)
        self.answers.samplers.add(batches.kind.sampler)
        self.answers.scrambles.add(batches.grids.scrambles)

    def _causes(self, rows: FamilyRows) -> np.ndarray:
        """The number of the words for each outcome."""
        goal = self.goal
        max_paths = goal.max_paths if isinstance(goal, Target) else goal.paths
        late = obstacles.out_of_time(goal.max_seconds) if isinstance(goal, Target) else ""
        words = {
            Outcome.MET: "",
            Outcome.LEFT_ALONE: late,
            Outcome.FAILED: f"paths turned NaN or infinite. {rows.problem.advice_on_failure}",
            Outcome.ZERO: obstacles.lost_at_zero(np.ones(1, bool)),
            Outcome.TOO_NOISY: f"the error is too large within max_paths={max_paths:,}. Raise that cap or rmse",
            Outcome.TOO_BIASED: f"the step's bias is too large within max_steps={self.max_steps:,}. Raise that cap",
            Outcome.TOO_RARE: obstacles.too_rare(max_paths, True, max_paths),
            Outcome.OUT_OF_TIME: late,
            Outcome.TOO_LUMPY: "the law has more atoms or peaks than bins. Raise rmse, or ask for fewer laws at once",
        }
        return np.array([self.answers.cause(words[outcome]) for outcome in Outcome])

    def _put(self, rows: FamilyRows, numbers: np.ndarray, figures: Figures) -> None:
        answers = self.answers
        has_run = figures.outcome != Outcome.FAILED
        value, stderr, bias, plain_variance = (np.where(has_run, each, np.nan) for each in figures[:4])
        answers.put(
            rows.entries(numbers),
            self._causes(rows)[figures.outcome.astype(int)],
            value=value,
            stderr=stderr,
            bias=bias,
            variance=stderr * stderr * figures.paths,
            plain_variance=plain_variance,
        )
        answers.paths = max(answers.paths, int(figures.paths.max(where=has_run, initial=0)))
        answers.steps = max(answers.steps, int(figures.steps.max(where=has_run, initial=0)))

    def _explain_failure(self, rows: FamilyRows, row: int) -> None:
        """A run to an error may yet succeed alone, on a still finer grid. Once a few have not, the rest are let be."""
        if self._explained < _EXPLAINED_FAILURES and not self._answer_alone(rows, row):
            self._explained += 1

    def _answer_alone(self, rows: FamilyRows, row: int, has_an_estimate: bool = False) -> bool:
        """Returns whether it ran."""
        answers = self.answers
        goal = self.goal
        places = rows.entries(np.array([row]))
        if (places[1] == UNWANTED).all():
            return True
        if isinstance(goal, Target):
            if has_an_estimate and self.run.seconds > goal.max_seconds:
                return True
            goal = goal._replace(tolerance=self._tolerance(rows, np.array([row])).simplified())
        try:
            with _checks.collecting_warnings() as messages:
                case = rows.case(row, alone=True)
                estimate, columns = case.task.solve(self.run, case.problem, goal, case.steps)
        except FAULTS as fault:
            self._put_fault(places, fault)
            return False

        def own(figure: object) -> np.ndarray:
            return np.broadcast_to(np.ravel(figure), np.size(estimate.value))[columns.ravel()]  # type: ignore[call-overload]

        cause = 0 if estimate.converged else answers.cause(messages.pop())
        answers.put(
            places,
            np.where(own(estimate.converged_entries), 0, cause),
            bias=own(biases_of(estimate)),
            **{name: own(getattr(estimate, name)) for name in ("value", "stderr", "variance", "plain_variance")},
        )
        self._pass_on(messages)
        self._alone += 1
        answers.paths = max(answers.paths, estimate.paths)
        answers.steps = max(answers.steps, estimate.steps or 0)
        answers.samplers.add(estimate.sampler)
        if estimate.method != PLAIN and not answers.methods:
            answers.methods[estimate.method] = None
        return True

"""Rows of one kind: those that the graphs built for one of them, its *representative*, serve."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.gamma_expansion import GammaExpansion
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.rows import RowProgram, variables_of_paths
from gpu_vr._chain.swept_expansion import SweptExpansion
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._diagnostics.precision import in_enough_precision
from gpu_vr._diagnostics.rare_events import events_beside_tails, for_outputs_of
from gpu_vr._diagnostics.stability import stable_step
from gpu_vr._levels.expansion import survey_of
from gpu_vr._levels.first_grid import first_grid
from gpu_vr._levels.survey import Survey
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sweeps.rows import FamilyRows
from gpu_vr._tracing.calculus import partial
from gpu_vr._tracing.decisions import Decision, holds, noting
from gpu_vr._tracing.graph import TIME, Node, apply, entries, maximum, squared_length, substitute, total
from gpu_vr._tracing.variables import at_values, variables_in
from gpu_vr.host.device import spans
from gpu_vr.host.run import Run

_ROWS_AT_ONCE = 1 << 12  # for which graphs are evaluated on the host
_SCANNED_TIMES = 64  # at which a jump rate is compared
_RATES_IN_A_KIND = 16  # the highest jump rate over the lowest: a step has room for the highest one's jumps


def _over_rows(rows: FamilyRows, numbers: np.ndarray, roots: Sequence[Node], times: int = 1) -> np.ndarray:
    """The largest value at x0 of any of these functions of t and x, for each row."""
    model = rows.problem.model
    at_start = substitute(roots, model.x, model.x0)
    samples = {TIME: (np.arange(times)[:, None] + 0.5) * model.T / times}
    parts = []
    for first, last in spans(0, len(numbers), _ROWS_AT_ONCE):
        values = at_values(at_start, rows.values(numbers[first:last]), samples)
        parts.append(np.broadcast_to(values.reshape(-1, values.shape[-1]).max(axis=0), last - first))
    return np.nan_to_num(np.concatenate(parts))


def representative(rows: FamilyRows, numbers: np.ndarray) -> int:
    """The middle row, or the one with the most jumps."""
    jumps = rows.problem.model.jumps
    if jumps and variables_in([jumps.rate]):
        return int(numbers[_over_rows(rows, numbers, [jumps.rate], _SCANNED_TIMES).argmax()])
    return int(numbers[len(numbers) // 2])


def speeds(rows: FamilyRows, numbers: np.ndarray) -> np.ndarray:
    """A rough rate at which each row's model moves at x0, by which to pick those that are looked at closely."""
    model = rows.problem.model
    rates = []
    for x, drift, row in zip(model.x, model.drift, model.sparse_rows, strict=True):
        slope, *slopes_of_noise = partial([drift, *row.values()], x)
        rates.append(apply("abs", slope) + squared_length(slopes_of_noise))
    return _over_rows(rows, numbers, [total(rates)])


class Kind:
    """One row's problem, made ready to run. Its graphs keep the swept variables.

    ``max_steps`` is for a run to an error. On a given grid there is one level, and no survey.
    """

    def __init__(self, run: Run, rows: FamilyRows, row: int, max_steps: int, alone: bool = False) -> None:
        self.rows = rows
        self.max_steps = max_steps
        self.survey: Survey | None = None
        with noting() as self._decisions:
            problem, task, steps, self._twins = rows.case(row, alone)
            self.swept = list(self._twins.values())
            problem = task.stepped(problem)
            self.first = first_grid(problem, 1, max_steps, None) if task.to_error else problem.grid(steps)
            self.run, problem, self.notes = in_enough_precision(run, problem, self.first)
            self.sampler = task.sampler or ("sobol" if task.to_error and not problem.jumps_in_a_loop else "random")
            self.problem = task.integrated(problem, self.first)
            plain_chains = task.plain_chains(self.problem)
            self.expansion = self._expansion() if self.sampler == "sobol" else None
            if task.to_error:
                self.survey = survey_of(self.run, self.expansion, self.first, max_steps) if self.expansion else None
                if self.survey is None:
                    self.expansion = None
                    self.survey = Survey.of(self.run, self.problem, self.first, max_steps, plain_chains)
                    self.first = self._stable(self.survey)
                self.problem = self.survey.problem
                self.pilot = self.survey.pilot
                plain_chains = self.survey.chain
            else:
                self.pilot = Pilot(self.run, plain_chains(self.first, self._jump_span(self.first)))
            self._chains = task.chains(plain_chains, self.pilot)
            self.chain(self.first, 0)
            self._note_jump_rate()
        self.program = functools.cache(self._program)

    def _expansion(self) -> GammaExpansion | None:
        return GammaExpansion.of(self.problem, self.first) or SweptExpansion.of(self.problem, self.first)

    def _stable(self, survey: Survey) -> TimeGrid:
        """The coarsest level on which an explicit scheme does not blow up."""
        grid = survey.first
        while self.problem.scheme.name not in ("auto", "conditioned") and 2 * grid.steps <= self.max_steps:
            if not stable_step(survey.chain(grid, 0), survey.pilot):
                break
            grid = grid.halved()
        return grid

    def _note_jump_rate(self) -> None:
        model = (self.problem.unconditioned or self.problem).model
        if model.jumps and variables_in([model.jumps.rate]) and not self.problem.jumps_in_a_loop:
            (rate,) = substitute([model.jumps.rate], model.x, model.x0)
            samples = {TIME: (np.arange(_SCANNED_TIMES) + 0.5) * model.T / _SCANNED_TIMES}
            holds(apply("le", 0, rate), samples=samples)
            if not model.jumps.rate_depends_on_x:
                holds(apply("le", maximum(_RATES_IN_A_KIND * rate, 0), model.highest_jump_rate), samples=samples)

    def _jump_span(self, first: TimeGrid) -> int:
        """Steps share their draws for jumps by thresholds that the host works out, for one rate."""
        jumps = self.problem.model.jumps
        if jumps and not variables_in([jumps.rate]).isdisjoint(self.swept):
            return 0
        return self.problem.jump_span(first, "sobol" if self.survey else self.sampler)

    def chain(self, first: TimeGrid, level: int) -> Chain:
        return self._chains(first.halved(level), self._jump_span(first) << level)

    def _program(self, first: TimeGrid, level: int) -> RowProgram:
        return RowProgram.of(self.chain(first, level), self.swept, self.problem.terms.times)

    def program_of_states(self) -> RowProgram:
        """Its outputs are the model's state after each step, and then its start if that is random."""
        chain = self.chain(self.first, 0)
        start, next_state = chain.with_its_start()
        return RowProgram(
            chain, self.swept, self.first.times[1:], start, next_state, entries("x", len(start)), chain.noise
        )

    def values(self, numbers: np.ndarray) -> dict[Node, np.ndarray]:
        """Of this kind's own variables, in those rows."""
        return {self._twins[node]: each for node, each in self.rows.values(numbers).items() if node in self._twins}

    def serves(self, numbers: np.ndarray) -> np.ndarray:
        """Flags for the rows in which each of the builders' decisions goes the same way."""
        decisions: list[Decision] = self._decisions
        pace = self.problem.model.pace
        if pace.value is None:
            decisions = [*decisions, Decision([pace], {}, lambda values: (values > 0).all(axis=(0, 1)))]
        choices = [decision.made_for({}) for decision in decisions]
        flags = np.ones(len(numbers), bool)
        for first, last in spans(0, len(numbers), _ROWS_AT_ONCE):
            values = self.values(numbers[first:last])
            for decision, choice in zip(decisions, choices, strict=True):
                flags[first:last] &= decision.made_for(values) == choice
        return flags

    def sorted_by_paths(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows, with those that have the same paths side by side, and a number for each such run."""
        moving = variables_of_paths(self.chain(self.first, 0))
        columns = [values for node, values in self.values(numbers).items() if node in moving]
        if not columns:
            return numbers, np.zeros(len(numbers), int)
        order = np.lexsort(columns)
        differs = functools.reduce(np.logical_or, (np.diff(values[order]) != 0 for values in columns))
        return numbers[order], np.append(0, differs.cumsum())

    @property
    def is_exact(self) -> bool:
        """Whether there is no bias to judge."""
        return self.survey is None or self.survey.is_exact

    @property
    def resolved(self) -> int:
        """The coarsest level that shows all functions of time, and resolves the model's time scales."""
        return self.survey.resolved_level(self.first) if self.survey else 0

    def rare_events(self) -> list[RareEvent]:
        return for_outputs_of(self.chain(self.first, 0), events_beside_tails(self.pilot))

    def in_dtype_of(self, other: "Kind") -> None:
        """Take on the other's precision, where that is the higher."""
        if other.run.dtype == "float64" != self.run.dtype:
            self.run = replace(self.run, dtype="float64")
            self.notes = other.notes

"""The laws of all that one call asks for. Its rows are sorted into kinds as for any sweep, and run in batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpu_vr._chain.exact_variances import with_exact_variances
from gpu_vr._chain.problem import Problem
from gpu_vr._distributions.batch import VARIANCE_RATE, Batch, Plan, State
from gpu_vr._levels.bias import BIAS_LEVELS
from gpu_vr._levels.settings import Target
from gpu_vr._results.distribution import KEPT_LEVELS, Distribution, Summaries
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.goal import Goal, power_of_two_within
from gpu_vr._sweeps.batches import SET_UP_COST, Batches
from gpu_vr._sweeps.contracts import Contract
from gpu_vr._sweeps.controller import Outcome
from gpu_vr._sweeps.families import UNWANTED
from gpu_vr._sweeps.probes import Probed
from gpu_vr._sweeps.questions import Questions, Tolerances
from gpu_vr._sweeps.rows import FamilyRows
from gpu_vr._sweeps.sweep import Sweep
from gpu_vr._sweeps.task import Steps, Task
from gpu_vr.host import memory
from gpu_vr.host.checkpoint import fingerprint
from gpu_vr.host.device import spans
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.histograms import TALLY_COST, Histograms
from gpu_vr.host.run import Run
from gpu_vr.kernels.interface import CHUNK, LANES

_BINS = 256, 1024  # the fewest and the most
_BINS_IN_ALL = 1 << 15  # of all entries, where those limits allow
_COLUMNS_A_BATCH = 256
_FIRST_PATHS = 4 * CHUNK, 64 * CHUNK  # the fewest, and the most that are taken where they are cheap
_CHEAP = 1e7  # modelled
_TRIAL_SHARE = 1 / 32  # of a given count of paths, on which the bins are tried


@dataclass(frozen=True)
class Laws(Task):
    """No noise may be integrated out, and paths must really leave a barrier."""

    runs_rows_alone = False

    @property
    def identity(self) -> object:
        return "distribution"

    def stepped(self, problem: Problem) -> Problem:
        problem = replace(problem, terms=problem.terms.with_real_exits(problem.model))
        if self.to_error and problem.scheme.name == "auto":
            problem = with_exact_variances(problem)
        return problem.with_jump_loop() if self.to_error or problem.scheme.name == "auto" else problem


class SweepOfLaws(Sweep):
    """Its ``answers`` hold no figures but each entry's outcome, and a value of zero where it has a law."""

    def __init__(
        self,
        run: Run,
        questions: Questions,
        task: Task,
        goal: Target | Goal,
        steps: Steps | None,
        tolerances: Tolerances | None,
    ) -> None:
        super().__init__(run, questions, task, goal, steps, tolerances)
        shape = self.answers.shape[:2]
        count = math.prod(shape)
        self.bins = int(np.clip(1 << (_BINS_IN_ALL // count).bit_length() >> 1, *_BINS))
        levels = KEPT_LEVELS if task.to_error else 1
        needed = levels * (count + 4 * min(count, _COLUMNS_A_BATCH)) * Histograms.bytes_for(self.bins)
        remedy = "Ask for fewer scenarios, times or values at once."
        memory.require(needed, memory.free_bytes(), "the host", f"keeping {count:,} distributions", remedy)
        empty = [Histograms.empty(shape, self.bins) for _ in range(levels)]
        self._summaries = Summaries(empty, np.full(shape, math.inf), np.zeros(shape), np.zeros((*shape, 2)))

    @property
    def _samples_the_start(self) -> bool:
        return True

    def _plan(self, batches: Batches) -> Plan:
        goal = self.goal
        grids = batches.grids
        if isinstance(goal, Goal) and not goal.stderr:
            paths = goal.for_sobol().paths if grids.is_sobol else math.ceil(goal.paths / LANES) * LANES
            trial = int(_TRIAL_SHARE * paths) // CHUNK * CHUNK
            return Plan(self.bins, trial if trial > _FIRST_PATHS[1] else paths, paths, takes_all_paths=True)

        most_paths = power_of_two_within(goal.max_paths if isinstance(goal, Target) else goal.paths)
        rules = batches.rules
        assert rules
        level = min(max(rules.resolved + BIAS_LEVELS, rules.for_damping), rules.highest)
        cost = len(batches.numbers) * (grids.job(level).sampler.cost + TALLY_COST * batches.columns)
        first_paths = min(power_of_two_within(int(np.clip(_CHEAP / cost, *_FIRST_PATHS))), most_paths)
        order = 0 if batches.kind.is_exact else 2 if rules.has_order_2 else 1
        return Plan(self.bins, first_paths, most_paths, False, level, rules.highest, order)

    def _run(self, batch: Batch, key: str) -> None:
        """A checkpoint knows a batch by what it answers, so that a later release does too."""
        checkpoint = self.run.checkpoint
        keys = [f"law {key} {number}" for number in range(len(batch.state.arrays()))]
        saved = [checkpoint.of_any_release(key) for key in keys] if checkpoint else [None]
        if all(each is not None for each in saved):
            batch.state = State.of(saved)  # type: ignore[arg-type]

        def keep(state: State, is_last: bool = False) -> None:
            if checkpoint and (is_last or checkpoint.due):
                *others, (last_key, last) = zip(keys, State.of(state.arrays()).arrays(), strict=True)
                checkpoint.entries.update(others)
                checkpoint.record(last_key, last)

        batch.run(keep, self.goal.max_seconds if isinstance(self.goal, Target) else math.inf)
        keep(batch.state, is_last=True)

    def _batches_of(self, batches: Batches) -> Iterator[tuple[np.ndarray, Batch]]:
        plan = self._plan(batches)
        count = len(batches.numbers)
        size = max(_COLUMNS_A_BATCH // batches.columns, 1)
        for start, stop in spans(0, count, size):
            numbers = batches.numbers[start:stop]
            title = f"rows {start + 1:,} to {stop:,} of {count:,}, " if count > size else ""
            tolerance = self._tolerance(batches.kind.rows, numbers).absolute
            yield numbers, Batch(batches.grids, plan, numbers, batches.paths_id[start:stop], tolerance, title)

    def _is_cheaper_time_by_time(self, batches: Batches) -> bool:
        """One exact step to each time then has the evenest Sobol points to itself, but each needs its own set-up."""
        kind = batches.kind
        has_one_step = kind.is_exact and kind.problem.terms.is_plain and not kind.problem.model.impulses
        if not (self.task.to_error and has_one_step and batches.grids.is_sobol and kind.rows.times > 1):
            return False
        tolerance = self._tolerance(kind.rows, batches.numbers).absolute.min()
        paths_together = (0.5 / tolerance) ** (2 / VARIANCE_RATE)
        cost = len(batches.numbers) * (batches.grids.job(0).sampler.cost + TALLY_COST * batches.columns)
        return bool(paths_together * cost > kind.rows.times * SET_UP_COST / 2)

    def _answer_probed(self, found: Probed) -> None:
        rows = found.kind.rows
        obstacle = found.obstacle
        batches = self._batches(found)
        if self._is_cheaper_time_by_time(batches):
            for time in range(rows.times):
                self._answer_rows(rows.at_time(time), found.numbers)
            return
        for numbers, batch in self._batches_of(batches):
            self._run(batch, fingerprint(rows.entries(numbers), batches.grids.first.steps, batch.slots))
            summaries, outcomes = batch.results()
            causes = self._causes(rows)[outcomes]
            if obstacle:
                causes[outcomes != Outcome.FAILED] = self.answers.cause(obstacle)
            self._keep(rows, numbers, self._with_rare_events(summaries, batches), outcomes != Outcome.FAILED, causes)
            self.answers.paths = max(self.answers.paths, int(batch.state.paths.max()))
            self.answers.steps = max(self.answers.steps, batches.grids.first.steps << int(batch.state.finest.max()))
        self._note(batches)

    def _with_rare_events(self, summaries: Summaries, batches: Batches) -> Summaries:
        """Those that wider draws would not show, as a rare jump, count in a mean's error until paths meet them."""
        paths = summaries.levels[-1].paths
        beyond = summaries.beyond
        for event in batches.probed.rare_events():
            chance = np.minimum(event.possible, 1 / paths) * np.exp(-event.likely * paths)
            beyond = np.maximum(beyond, (np.resize(event.size, len(paths)) * chance)[:, None])
        return summaries._replace(beyond=beyond)

    def _keep(
        self, rows: FamilyRows, numbers: np.ndarray, summaries: Summaries, has_run: np.ndarray, causes: np.ndarray
    ) -> None:
        scenarios, entries = rows.entries(numbers)
        self.answers.put((scenarios, entries), causes, value=np.where(has_run, 0, np.nan))
        if not has_run.all() and not self._first_fault:
            finest = summaries.levels[-1]
            worst = int(finest.failed_paths.argmax())
            self._first_fault = NumericalError(
                f"{finest.failed_paths[worst]} of {finest.paths[worst]} paths turned NaN or infinite. "
                f"{rows.problem.advice_on_failure}",
                int(finest.failed_paths[worst]),
            )
        is_kept = has_run & (entries != UNWANTED)
        places = np.broadcast_to(scenarios[:, None], entries.shape)[is_kept], entries[is_kept]
        kept = summaries.at(is_kept.ravel())
        for whole, own in zip(self._summaries.levels[::-1], kept.levels[::-1], strict=False):
            whole.put(places, own)
        for whole_array, own_array in zip(self._summaries[1:], kept[1:], strict=True):
            whole_array[places] = own_array

    def distribution(self, template: Estimate, contract: Contract) -> Distribution:
        entries = contract.entries_as_asked.ravel()
        scenarios = np.arange(self.answers.shape[0])
        whole = self._summaries
        has_a_bias = np.isfinite(whole.ratios[:, entries]).any()
        whole = whole if has_a_bias else whole._replace(levels=whole.levels[-1:])
        if np.array_equal(entries, np.arange(self.answers.shape[1])):  # no copy is then needed
            summaries = whole.flat()
        else:
            summaries = whole.at((np.repeat(scenarios, len(entries)), np.tile(entries, len(scenarios))))
        are_met = np.asarray(self.answers.estimate(template, contract).converged_entries)
        return Distribution(summaries, template, are_met, self.answers.layout(contract))

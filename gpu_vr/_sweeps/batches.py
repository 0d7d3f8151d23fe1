"""Run rows of one kind, a batch at a time. Only their figures are kept."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._diagnostics.order import has_order_2
from gpu_vr._diagnostics.rare_events import random_outputs
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._levels.controller import WORTH_CHANGING
from gpu_vr._levels.deadline import Deadline
from gpu_vr._levels.settings import Target
from gpu_vr._levels.tolerance import Tolerance
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.goal import Goal, power_of_two_within
from gpu_vr._sampling.sample_size import rests_on_few
from gpu_vr._sampling.scrambles import spread
from gpu_vr._sweeps.anchors import ANCHORS_SHARE, AnchorMeans, Offsets, Polynomials
from gpu_vr._sweeps.controller import ALONE_COST, Figures, Limits, Outcome, RowController
from gpu_vr._sweeps.grids import Grids, grids_of
from gpu_vr._sweeps.judgement import Rules
from gpu_vr._sweeps.levels import Columns, Control, RowLevels
from gpu_vr._sweeps.probes import Probed
from gpu_vr.host.checkpoint import fingerprint
from gpu_vr.host.device import spans
from gpu_vr.host.rows import FIELDS, UNDER_WAY
from gpu_vr.kernels.interface import CHUNK, Moment

COLUMNS_A_BATCH = 1 << 14  # of all its rows. Each takes a few kilobytes while the batch runs.
# Among thousands of entries, some stop on a spread that is small by chance. So all aim at half the squared error.
_AIM = math.sqrt(0.5)
SET_UP_COST = 2e7  # modelled: of building and probing a kind, or of trying another integrand for it
_TRIED_ROWS = 8
_TRIAL_PATHS = 2 * CHUNK
_ON_FEW = "A few paths carry most of the variance in some entries, so their error bars may be too small."
_CONSTANT = "No path differed from another in some entries, so their error bars cannot show what a rarer one would add."


class _Anchors(NamedTuple):
    polynomials: Polynomials
    levels: RowLevels
    numbers: np.ndarray


class Batches:
    """For rows that have been probed. ``first`` is their coarsest grid, and ``tolerance`` gives any rows' own."""

    def __init__(
        self, probed: Probed, goal: Target | Goal, first: TimeGrid, tolerance: Callable[[np.ndarray], Tolerance]
    ) -> None:
        self._tolerance = tolerance
        self.probed = probed
        self.kind = probed.kind
        self.goal = goal.for_sobol() if isinstance(goal, Goal) and self.kind.sampler == "sobol" else goal
        self.grids = grids_of(self.kind, first)
        self.numbers, self.paths_id = self.kind.sorted_by_paths(probed.numbers)
        self.columns = self.kind.rows.times * self.grids.chain.outputs
        self._anchors: _Anchors | None = None
        self.notes = list(self.kind.notes)
        if isinstance(goal, Goal):
            for probe in probed.probes:
                self.notes += warn_of_unsuitable_steps(probe.pilot.chain, probe.pilot)
        self.rules = None if isinstance(goal, Goal) and not goal.stderr else self._found_rules()

    def _found_rules(self) -> Rules:
        probed = self.probed
        first = self.grids.first
        events = probed.rare_events()
        if isinstance(self.goal, Goal):
            return Rules(settings=self.grids.settings, events=events)
        if self.kind.is_exact:
            return Rules(settings=self.grids.settings, events=events, aim=_AIM)
        surveys = [probe.survey for probe in probed.probes if probe.survey]
        resolved = probed.most_demanding.first.halved(probed.most_demanding.resolved)
        return Rules(
            settings=self.grids.settings,
            resolved=first.halvings_to(resolved.steps),
            for_decays=first.halvings_to(max(survey.scales.to_resolve_decays for survey in surveys)),
            for_damping=first.halvings_to(max(survey.scales.to_damp for survey in surveys)),
            highest=max(first.halvings_within(self.goal.max_steps), 0),
            has_order_2=has_order_2(self.kind.problem, first),
            events=events,
            aim=_AIM,
        )

    def _on_given_paths(self, levels: RowLevels, paths: int) -> Figures:
        grids = self.grids
        rows = grids.program(0).rows(levels.values, levels.paths_id)
        job = grids.job(0, with_scrambles=grids.is_sobol)
        moments = job.moments(rows, 0, paths, f"{levels.title}paths", lambda: False)
        assert moments is not None
        sample = Columns(moments[..., :FIELDS])
        variance = sample.variance / paths
        with np.errstate(all="ignore"):
            if grids.is_sobol:
                variance = grids.error.variance(sample, spread(np.moveaxis(moments[..., FIELDS:], -1, 0)).ravel())
            if paths >= CHUNK and rests_on_few(sample, sample.count).any():
                self.notes.append(_ON_FEW)
        is_random = np.tile(random_outputs(grids.chain), levels.times)
        if paths >= CHUNK and (is_random & (sample.variance.reshape(sample.shape) == 0)).any():
            self.notes.append(_CONSTANT)
        by_time = np.isfinite(moments[..., Moment.M2]).reshape(levels.count, levels.times, -1)
        outcome = np.where(
            np.broadcast_to(by_time.all(axis=2, keepdims=True), by_time.shape), Outcome.MET, Outcome.FAILED
        )
        figures = sample.mean, np.sqrt(variance), 0, sample.variance, paths, grids.first.steps, outcome.ravel()
        return Figures(*(np.broadcast_to(each, sample.count).reshape(sample.shape).astype(float) for each in figures))

    def _controller(self, levels: RowLevels, numbers: np.ndarray, share: float = 1) -> RowController:
        """For so large a share of the rows' tolerances."""
        goal = self.goal
        if isinstance(goal, Target):
            deadline = Deadline(self.kind.run, goal.max_seconds)
            limits = Limits(power_of_two_within(goal.max_paths), ALONE_COST / share**2, lambda: deadline.has_passed)
        else:
            limits = Limits(power_of_two_within(goal.paths), math.inf, lambda: False)
        assert self.rules
        tolerance = self._tolerance(numbers).map(lambda each: share * each)
        return RowController(levels, self.rules, self.kind.is_exact, tolerance, limits)

    def _levels(self, places: np.ndarray, title: str, grids: Grids | None = None) -> RowLevels:
        """For the rows at these places among ``numbers``."""
        paths_id = self.paths_id[places]
        return RowLevels(
            grids or self.grids, self.numbers[places], paths_id, title, len(places) / len(np.unique(paths_id))
        )

    # Choosing the integrand, by trials on a few rows.

    def _trial(self, grids: Grids) -> tuple[RowLevels, np.ndarray]:
        tried = np.unique(np.linspace(0, len(self.numbers) - 1, _TRIED_ROWS).round().astype(int))
        levels = self._levels(tried, "a trial, ", grids)
        levels.rows_a_run = len(self.numbers) / (self.paths_id[-1] + 1)
        return levels, self.numbers[tried]

    def _cost_with(self, grids: Grids) -> float:
        return len(self.numbers) * self._controller(*self._trial(grids)).foreseen_cost(_TRIAL_PATHS)

    def _try_anchors(self, cost: float) -> float:
        """Take them if they would cut that cost. Returns the cost that is left."""
        values = self.kind.values(self.numbers)
        polynomials = Polynomials(values, COLUMNS_A_BATCH // self.columns)
        if not polynomials.degree:
            return cost
        places = polynomials.best_places(values)
        anchors = self._levels(places, "anchors, ")
        levels, numbers = self._trial(self.grids)
        weights = polynomials.weights(levels.values, anchors.values, np.ones(len(places), bool))
        values_so_far = self._controller(anchors, self.numbers[places]).first_values()
        nothing = np.zeros((levels.count, self.columns))
        levels.control = Control(anchors, weights, Offsets(weights @ values_so_far, nothing, nothing))
        residuals = self._controller(levels, numbers, math.sqrt(1 - ANCHORS_SHARE**2)).foreseen_cost(_TRIAL_PATHS)
        sharing = levels.rows_a_run / anchors.rows_a_run  # anchors have fewer rows to share their paths with
        new_cost = len(self.numbers) * residuals + cost * len(places) / len(self.numbers) * sharing / ANCHORS_SHARE**2
        if not new_cost < WORTH_CHANGING * cost:
            return cost
        self._anchors = _Anchors(polynomials, anchors, self.numbers[places])
        return new_cost

    @property
    def has_a_choice(self) -> bool:
        """Whether a trial could change the integrand."""
        has_anchors = Polynomials(self.kind.values(self.numbers), COLUMNS_A_BATCH // self.columns).degree > 0
        return (has_anchors and self.paths_id[-1] > 0) or self.grids.may_be_preintegrated

    def choose_integrand(self) -> float:
        """Take preintegration, and then anchors, where they pay. Returns the modelled cost of all rows."""
        cost = self._cost_with(self.grids)
        smoothed = self.grids.preintegrated() if cost > SET_UP_COST else None
        if smoothed:
            smoothed_cost = self._cost_with(smoothed)
            if smoothed_cost < WORTH_CHANGING * cost:
                self.grids = smoothed
                cost = smoothed_cost
        return self._try_anchors(cost) if SET_UP_COST < cost < math.inf else cost

    # Running.

    @cached_property
    def _anchor_means(self) -> tuple[np.ndarray, AnchorMeans]:
        assert self._anchors
        controller = self._controller(self._anchors.levels, self._anchors.numbers, ANCHORS_SHARE)
        controller.run()
        return controller.as_anchors()

    def _to_errors(self, places: np.ndarray, title: str) -> Figures:
        """Rows that miss their errors with the anchors run again without them."""
        levels = self._levels(places, title)
        if self._anchors is None or not self._anchor_means[0].any():
            return self._controller(levels, self.numbers[places]).run()
        polynomials, anchors, _ = self._anchors
        is_sound, means = self._anchor_means
        weights = polynomials.weights(levels.values, anchors.values, is_sound)
        levels.control = Control(anchors, weights, means.offsets(weights))
        figures = self._controller(levels, self.numbers[places]).run()
        missed = np.flatnonzero(~figures.are_done & (figures.outcome != Outcome.OUT_OF_TIME).all(axis=1))
        if len(missed):
            plain = self._controller(self._levels(places[missed], title), self.numbers[places[missed]]).run()
            for kept, figure in zip(figures, plain, strict=True):
                kept[missed] = figure
        return figures

    def _figures(self, places: np.ndarray, title: str) -> Figures:
        """A finished batch stays in the checkpoint by what it answers, so that a later release knows it too."""
        checkpoint = self.kind.run.checkpoint
        answered = self.kind.rows.entries(self.numbers[places])
        key = "figures " + fingerprint(answered, self.grids.first.steps) if checkpoint else ""
        saved = checkpoint.of_any_release(key) if checkpoint else None
        if saved is not None:
            return Figures(*saved.reshape(len(Figures._fields), len(places), -1))
        if isinstance(self.goal, Goal) and not self.goal.stderr:
            figures = self._on_given_paths(self._levels(places, title), self.goal.paths)
        else:
            figures = self._to_errors(places, title)
        if checkpoint and not (figures.outcome == Outcome.OUT_OF_TIME).any():
            checkpoint.forget(UNDER_WAY)
            checkpoint.record(key, np.ravel(figures))
        return figures

    def __iter__(self) -> Iterator[tuple[np.ndarray, Figures]]:
        """Run each batch in turn, and give its rows' numbers and their figures."""
        count = len(self.numbers)
        size = max(COLUMNS_A_BATCH // self.columns, 1)
        for start, stop in spans(0, count, size):
            title = f"rows {start + 1:,} to {stop:,} of {count:,}, " if count > size else ""
            yield self.numbers[start:stop], self._figures(np.arange(start, stop), title)

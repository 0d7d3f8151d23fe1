"""What a run to a requested error chooses beside its levels: the scheme, and a control variate.

A trial costs compiling and pilots, so it is made only when the modelled cost of the run would repay it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.exactness import is_exact
from gpu_vr._diagnostics.rare_events import Branch, may_have_rare_branches, rare_branches
from gpu_vr._diagnostics.resolution import holds_its_dates, resolution_of
from gpu_vr._levels import obstacles
from gpu_vr._levels.controller import Limits, Refinement
from gpu_vr._levels.coupled import LevelFailed
from gpu_vr._levels.nested import Nest
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.fitted import Fit
from gpu_vr._methods.method import Method
from gpu_vr._model.grid import TimeGrid
from gpu_vr._results.estimate import PLAIN
from gpu_vr._sampling.scrambles import HEAVY_KURTOSIS
from gpu_vr._sampling.variance_reduction import Reduction, Request, prepare
from gpu_vr._schemes.automatic import linearised
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.run import Run
from gpu_vr.host.sobol import FEW_SCRAMBLES
from gpu_vr.kernels.interface import SCRAMBLES

_SCOUTING, _EXACT_SCOUTING = 1e8, 1e7  # the modelled cost after which the rest of a run can be foreseen
_WORTH_A_TRIAL = 3e9  # of that rest
_MARGIN, _SCHEME_MARGIN = 0.5, 0.7  # of that rest, for choices that rest on pilots
_FAST_RATE, _WORTH_RESTARTING = 1.4, 2  # of the variance in the paths; times what has been spent
_TRIAL_PATHS = 1 << 14
_BRANCH_STEPS = 16  # a grid whose tails are like the SDE's
_LATE_FAILURES = 3  # of paths after the pilots, before the fault is taken to be the model's
NO_CONTROL = Reduction(None, PLAIN)


class Choice(NamedTuple):
    refinement: Refinement
    reduction: Reduction


class _Attempts:
    """Refinements of one problem, each from a finer first grid than the one whose paths failed."""

    def __init__(self, run: Run, problem: Problem, first: TimeGrid, sampler: str, limits: Limits) -> None:
        self.run, self.problem, self.first, self.sampler, self.limits = run, problem, first, sampler, limits
        self.late_failures, self.scrambles = 0, SCRAMBLES

    def _branches(self, nest: Nest, resolved: int | None, highest: int) -> list[Branch]:
        if not may_have_rare_branches(nest.chain(0), thoroughly=True):
            return []
        like_the_sde = math.ceil(math.log2(_BRANCH_STEPS / self.first.steps))
        return rare_branches(self.run, nest.chain(0 if resolved is None else min(highest, max(resolved, like_the_sde))))

    def start(self) -> Refinement:
        nest, limits = Nest(self.run, self.problem, self.first, self.sampler, self.scrambles), self.limits
        highest = int(math.log2(limits.max_steps // self.first.steps))
        halvings, is_enough = resolution_of(self.problem, self.first, highest)
        exact = is_enough and not halvings and is_exact(nest.chain(0)) and holds_its_dates(self.problem, self.first)
        resolved = None if exact else halvings if is_enough else 0
        refinement = Refinement(nest, limits, resolved, self._branches(nest, resolved, highest))
        refinement.obstacle = refinement.obstacle if is_enough else obstacles.too_fast(limits.max_steps)
        return refinement

    def move_past(self, failure: LevelFailed, was_running: bool) -> None:
        self.late_failures += was_running and not failure.is_unstable
        steps = self.first.steps << failure.usable
        most = self.limits.max_steps if failure.is_unstable else min(self.limits.max_steps, obstacles.LOOK_STEPS)
        if self.late_failures > _LATE_FAILURES or steps > most:
            raise failure.error from None
        for _ in range(failure.usable):
            self.first = self.first.halved()

    def with_few_scrambles(self, refinement: Refinement) -> Refinement:
        """Where the error falls nearly as fast as the points grow, a quarter of the scrambles need half the paths.

        Their spread is rougher, which only an exact scheme can afford: it has no bias to judge.
        """
        nest, first = refinement.nest, refinement.first
        if not (refinement.is_exact and nest.is_sobol) or nest.scrambles.may_step or nest.term(first).rate < _FAST_RATE:
            return refinement
        if _cost_left(refinement) < _WORTH_RESTARTING * nest.spent or (first.moments.kurtosis > HEAVY_KURTOSIS).any():
            return refinement
        self.scrambles = FEW_SCRAMBLES
        return self.scouted()

    def scouted(self) -> Refinement:
        while True:
            try:
                refinement = self.start()
                refinement.advance(_EXACT_SCOUTING if refinement.is_exact else _SCOUTING)
                return refinement
            except LevelFailed as failure:
                self.move_past(failure, was_running=False)


def _cost_left(refinement: Refinement) -> float:
    """Each level that the bias will still call for is taken to cost as much again as all before it.

    A run that will stop short has nothing left.
    """
    reading = refinement.reading()
    if refinement.foreseen_obstacle(reading):
        return 0
    excess = max(reading.bias / refinement.limits.rmse, 1)
    return refinement.plan(reading).cost * excess ** (1 / (reading.order + 1))


def _with_control(refinement: Refinement, request: Request) -> Reduction:
    """On the first level's value. A method that the user gave is used, and any other only if it pays."""
    nest, is_given = refinement.nest, isinstance(request, Method | Fit)
    if request is None or (not is_given and _cost_left(refinement) < _WORTH_A_TRIAL):
        return NO_CONTROL
    reading = refinement.reading()
    plan = refinement.plan(reading)
    k = 0 if isinstance(request, Fit) else refinement.first.number
    if not is_given and plan.paths[0] * refinement.first.cost < _MARGIN * plan.cost:  # the corrections cost the most
        return NO_CONTROL
    reduction = prepare(nest.run, nest.chain(k), request, Budget(plan.paths[0], None))
    if reduction.fit is None:
        return NO_CONTROL
    level = nest.with_control(k, reduction.fit)
    if not is_given:
        level.extend(min(_TRIAL_PATHS, refinement.cap))
        if refinement.plan(reading, level).cost > _MARGIN * plan.cost:
            return NO_CONTROL
    refinement.first, refinement.is_controlled = level, True
    return reduction


def refine(
    run: Run, problems: Sequence[Problem], first: TimeGrid, sampler: str, request: Request, limits: Limits
) -> Choice:
    """``problems`` differ in their schemes. The first is the usual one, and the others may be tried."""
    attempts = _Attempts(run, problems[0], first, sampler, limits)
    best = attempts.with_few_scrambles(attempts.scouted())
    for problem in problems[1:]:
        # Euler's scheme can win only over the steps that are not much more than it, made stable.
        if _cost_left(best) > _WORTH_A_TRIAL and linearised(problem.model, first):
            other = _Attempts(run, problem, first, sampler, limits)
            try:
                rival = other.scouted()
            except NumericalError:
                continue
            if 0 < _cost_left(rival) < _SCHEME_MARGIN * _cost_left(best):
                attempts, best = other, rival
    while True:
        try:
            reduction = _with_control(best, request)
            best.advance()
            return Choice(best, reduction)
        except LevelFailed as failure:
            attempts.move_past(failure, was_running=True)
            best = attempts.scouted()

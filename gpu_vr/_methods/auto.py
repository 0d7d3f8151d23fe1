"""``method="auto"``: try a few methods built from the traced problem, and keep the one that pays best.

Candidates are judged on held-out paths by variance times modelled cost. Nothing is timed, so a seed gives one choice.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.basis import Polynomial, SmoothMax, Wrapped, family_of
from gpu_vr._bases.context import Context
from gpu_vr._bases.families import SmoothedTimesDrivers
from gpu_vr._bases.features import Features
from gpu_vr._bases.smoothing import has_kinks
from gpu_vr._methods.fitted import Fit, sampler_for, train
from gpu_vr._methods.gradient import GradientCV
from gpu_vr._methods.joint import JointCV
from gpu_vr._methods.method import HELD_OUT_MARGIN, Method, algorithm_of, with_paths
from gpu_vr._tracing.graph import inputs
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.job import Job
from gpu_vr.host.run import Purpose

# Judging.
_HELD_OUT = 8192  # paths; these give an ordinary variance to about 5%
_GOOD_SCORE = 0.05  # with this, a short run tries nothing further
_SHORT_RUN = 20_000  # paths; such a run trains and judges on half as many as others

# Training paths.
_FEWEST_PATHS = 4000  # with fewer, launches cost more than paths
_PATHS_PER_UNKNOWN = 100  # the fit's own noise then adds about 1% to the variance that is left
_JUMPS_PER_UNKNOWN = 20  # in each step
_PATHS_PER_KURTOSIS = 60  # about this many training paths then fall where the variance comes from
_MOST_TRIAL_PATHS = 20_000  # a trial need only rank the candidates
_MOST_RARE_PATHS = 50_000  # unless jumps or the payoff are rare
_MOST_PATHS = 200_000  # for the winner; beyond this the basis limits the fit, and not its noise

# What training may cost.
_TRAINING_SHARE = 0.5  # of the cost of the test paths that it serves
_CHEAP_TRAINING = 1e8  # a tenth of a second is always affordable, for each entry of the payoff
_RETRAINING_SHARE = 0.05  # more paths for the winner seldom halve its variance
_WORTH_RETRAINING = 3  # times the paths that the winner had

# Candidates.
_HEAVY_KURTOSIS = 50  # of x. Beyond this its powers go wrong on paths too rare for held-out ones to show.
_MOST_DRIVERS = 4  # each multiplies the basis
_SECOND_ORDER_NOISES = 3  # the second-order terms grow as their square
_JOINT_STEPS = 64  # with more steps, or more dimensions, JointCV costs more than it gains on GradientCV
_JOINT_DIMENSIONS = 6


class Budget(NamedTuple):
    """The test run that the choice is for: ``paths``, or as many of them as ``stderr`` needs."""

    paths: int
    stderr: float | None


def _has_heavy_tails(states: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        squares = (states - states.mean(axis=1, keepdims=True)) ** 2
        return bool(((squares**2).mean(axis=1) > _HEAVY_KURTOSIS * squares.mean(axis=1) ** 2).any())


def _highest_degree(dimension: int, degrees: range, most_monomials: int) -> int:
    """The highest that has few enough monomials, or else the lowest."""
    return max((n for n in degrees if math.comb(dimension + n, n) <= most_monomials), default=degrees[0])


def _candidates(context: Context) -> Iterator[Method]:
    """From cheap to costly.

    Where the payoff has kinks, its smoothed versions do most of the work, so degrees are low.
    """
    chain = context.chain
    problem = context.problem
    d = len(problem.x)
    noises = len(chain.noise.xi)
    is_heavy = _has_heavy_tails(context.final_states)
    is_kinked = has_kinks(problem.payoff) or not problem.terms.is_plain

    if is_heavy:
        degree = 1
    elif is_kinked:
        degree = _highest_degree(d, range(1, 3), most_monomials=6)
    else:
        degree = _highest_degree(d, range(1, 5), most_monomials=28)
    basis = Polynomial(degree, payoff=True) + SmoothMax()
    yield GradientCV(basis, paths=_FEWEST_PATHS)
    if chain.derivatives and not chain.derivatives.share_a_basis:  # each Greek's own regression makes the rest too dear
        return

    paid_on = inputs([*problem.payoff, *problem.terms.contract_nodes()], "x")
    drivers = inputs(problem.model.diffusion, "x") - paid_on
    if 0 < len(drivers) <= _MOST_DRIVERS:
        basis = Polynomial(min(degree, 2), payoff=True) + Wrapped(SmoothedTimesDrivers(sorted(drivers)))
        yield GradientCV(basis, paths=_FEWEST_PATHS)
    if noises <= _SECOND_ORDER_NOISES and chain.noise.term_count(2) > noises:
        yield GradientCV(basis, paths=_FEWEST_PATHS, order=2)
    is_small = chain.steps <= _JOINT_STEPS and max(d, noises) <= _JOINT_DIMENSIONS
    if is_small and not is_heavy and not problem.model.jumps:
        degree = _highest_degree(d, range(2, 6), most_monomials=28 if is_kinked else 56)
        yield JointCV(Polynomial(degree, payoff=True) + SmoothMax(), paths=_FEWEST_PATHS)


class _Trial(NamedTuple):
    fit: Fit | None
    variance: np.ndarray
    cost: float  # of a path


class _Search:
    """The best of the trials so far. The first is plain Monte Carlo."""

    def __init__(self, context: Context, budget: Budget) -> None:
        self.context = context
        self.chain = context.chain
        self.budget = budget
        self.last_training_cost = 0.0
        economy = 2 if budget.paths <= _SHORT_RUN else 1
        self.held_out = _HELD_OUT // economy

        # Where few paths carry the variance, as far out of the money, it takes more of them to train and to judge.
        plain = self._held_out_job(None)
        kurtosis = np.nan_to_num(plain.sample(self.held_out, "trials of methods").kurtosis, posinf=0).max()
        for_rarity = min(_PATHS_PER_KURTOSIS * kurtosis, budget.paths / 10, _MOST_RARE_PATHS)
        self.fewest_paths = max(_FEWEST_PATHS // economy, int(for_rarity) // 1000 * 1000)
        self.plain = self._judged(None, plain)
        self.best = self.plain

    def _held_out_job(self, fit: Fit | None) -> Job:
        run = self.context.run
        return Job(run, sampler_for(run, self.chain, fit, Purpose.HELD_OUT.stream()))

    def _judged(self, fit: Fit | None, job: Job) -> _Trial:
        moments = job.sample(max(self.held_out, self.fewest_paths), "trials of methods")
        return _Trial(fit, np.nan_to_num(moments.variance[: self.chain.outputs], nan=math.inf), job.recipe.cost)

    def _score(self, trial: _Trial) -> float:
        """The cost of a given error in an output, relative to plain Monte Carlo's. It is infinite if any is worse.

        An output with features of its own is charged only its own part of what the method adds to a path's cost.
        """
        varies = self.plain.variance > 0
        ratios = trial.variance[varies] / self.plain.variance[varies]
        if ratios.max() > 1:
            return math.inf
        parts = len(self.chain.problem.payoff)
        if self.chain.derivatives and not self.chain.derivatives.share_a_basis:
            parts *= self.chain.quantities
        return float(ratios.mean()) * (1 + (trial.cost / self.plain.cost - 1) / parts)

    def test_cost(self) -> float:
        """That of the test run, with the best method so far."""
        paths: float = self.budget.paths
        if self.budget.stderr is not None:
            paths = min(paths, self.best.variance.max() / self.budget.stderr / self.budget.stderr)
        return self.best.cost * paths

    def allowance(self, sets: int) -> float:
        """What a further candidate's training may cost. Even a short run spends a little, unless it has a good one."""
        allowance = _TRAINING_SHARE * self.test_cost()
        if self._score(self.best) >= _GOOD_SCORE:
            return max(allowance, _CHEAP_TRAINING * sets)
        return allowance

    def can_afford_more(self) -> bool:
        """Later candidates cost more than the last one did."""
        return self._score(self.best) >= _GOOD_SCORE or _TRAINING_SHARE * self.test_cost() >= self.last_training_cost

    def trial_paths(self, method: Method, features: Features) -> int:
        algorithm = algorithm_of(method, self.chain)
        unknowns = algorithm.unknowns(algorithm.layout(features))
        paths = max(self.fewest_paths, min(_PATHS_PER_UNKNOWN * unknowns, _MOST_TRIAL_PATHS))
        jumps_a_step = self.chain.problem.model.highest_jump_rate * self.chain.grid.dts.max()
        if jumps_a_step:
            paths = max(paths, int(min(_JUMPS_PER_UNKNOWN * unknowns / jumps_a_step, _MOST_RARE_PATHS)))
        return paths

    def training_cost(self, method: Method, features: Features) -> float:
        return algorithm_of(method, self.chain).training_cost(features)

    def attempt(self, method: Method, features: Features, margin: float) -> None:
        fit = train(self.context, method, features)
        self.last_training_cost = self.training_cost(method, features)
        trial = self._judged(fit, self._held_out_job(fit))
        is_harmed = trial.variance > self.plain.variance
        if is_harmed.any() and not is_harmed.all():
            variance = np.minimum(trial.variance, self.plain.variance)
            trial = _Trial(fit.without(self.chain, is_harmed), variance, trial.cost)
        if self._score(trial) < margin * self._score(self.best):
            self.best = trial


def _try_candidates(search: _Search) -> None:
    for number, candidate in enumerate(_candidates(search.context)):
        is_first = number == 0  # this one always gets its chance
        if not (is_first or search.can_afford_more()):
            return
        try:
            features = family_of(candidate.basis).features(search.context)
            method = with_paths(candidate, search.trial_paths(candidate, features))
            if is_first or search.training_cost(method, features) < search.allowance(len(features.sets)):
                search.attempt(method, features, HELD_OUT_MARGIN)
        except (ValueError, NumericalError, MemoryError):  # too large, or not finite: the test run reports real faults
            continue


def choose(context: Context, budget: Budget) -> tuple[Fit | None, str]:
    """The best fit, or None if plain Monte Carlo is better, and the choice in words."""
    search = _Search(context, budget)
    if 0 < search.plain.variance.max() < 1e300:
        _try_candidates(search)
    winner = search.best.fit
    if winner is None:
        return None, "auto chose plain Monte Carlo, since no control variate paid for itself"

    multiple = int(_RETRAINING_SHARE * search.test_cost() / search.training_cost(winner.method, winner.features))
    paths = min(multiple * winner.method.paths, _MOST_PATHS)
    if paths >= _WORTH_RETRAINING * winner.method.paths:
        search.attempt(with_paths(winner.method, paths), winner.features, margin=1.0)
    winner = search.best.fit or winner
    return winner, f"auto chose {winner.name}"

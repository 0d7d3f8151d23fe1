"""``method="auto"``: try a few methods built from the traced problem, and keep the one that pays best.

Candidates are judged on held-out paths by variance times modelled cost. Nothing is timed, so a seed gives one choice.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.basis import Polynomial, SmoothMax, Wrapped, family_of
from gpu_vr._bases.families import SmoothedTimesDrivers
from gpu_vr._bases.features import Features, Setting
from gpu_vr._bases.smoothing import has_kinks
from gpu_vr._chain.chain import Chain
from gpu_vr._methods.fitted import Fit, train
from gpu_vr._methods.gradient import GradientCV
from gpu_vr._methods.joint import JointCV
from gpu_vr._methods.method import Method, algorithm_of
from gpu_vr._tracing.graph import inputs
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.job import Job
from gpu_vr.host.run import Purpose, Run

_HELD_OUT = 8192  # paths; these give an ordinary variance to about 5%
_PATHS_PER_UNKNOWN = 100  # the fit's own noise then adds about 1% to the variance that is left
_JUMPS_PER_UNKNOWN = 20
_PATHS_PER_KURTOSIS = 60  # about this many training paths then fall where the variance comes from
_FEWEST_PATHS = 4000  # with fewer, launches cost more than paths
_MOST_TRIAL_PATHS, _MOST_RARE_PATHS, _MOST_PATHS = 20_000, 50_000, 200_000  # for a trial, a rare payoff and the winner
_CHEAP_TRAINING = 1e8  # a tenth of a second is always affordable, for each entry of the payoff
_GOOD_SCORE = 0.05
_SHORT_RUN = 20_000  # paths; it trains and judges on half as many as others
_WORTH_RETRAINING = 3  # times the paths that the winner had
_TRAINING_SHARE = 0.5  # of the cost of the test paths that it serves
_RETRAINING_SHARE = 0.05  # more paths for the winner seldom halve its variance
# Beyond this, powers of x go wrong on paths too rare for held-out ones to show, and only degree 1 is tried.
_HEAVY_KURTOSIS = 50
_MARGIN = 0.8  # a held-out variance is noisy, so a costlier candidate must win by this much

# The most monomials, for a smooth payoff and for one with kinks, where the smoothed payoff does most of the work.
_GRADIENT_MONOMIALS, _JOINT_MONOMIALS = {False: 28, True: 6}, {False: 56, True: 28}
_MOST_DRIVERS = 4  # each multiplies the basis
_SECOND_ORDER_NOISES = 3  # the second-order terms grow as its square
_JOINT_STEPS, _JOINT_DIMENSIONS = 64, 6  # beyond these, JointCV costs more than it gains on GradientCV


class Budget(NamedTuple):
    """The test run that the choice is for: ``paths``, or as many of them as ``stderr`` needs."""

    paths: int
    stderr: float | None


class _Trial(NamedTuple):
    fit: Fit | None
    variance: np.ndarray
    cost: float


def _has_heavy_tails(states: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        squares = (states - states.mean(axis=1, keepdims=True)) ** 2
        return bool(((squares**2).mean(axis=1) > _HEAVY_KURTOSIS * squares.mean(axis=1) ** 2).any())


def _highest_degree(d: int, lowest: int, highest: int, monomials: int) -> int:
    return max(n for n in range(lowest, highest + 1) if n == lowest or math.comb(d + n, n) <= monomials)


def _candidates(setting: Setting) -> Iterator[Method]:
    """From cheap to costly."""
    chain, heavy = setting.chain, _has_heavy_tails(setting.pilot)
    model, problem, noises = chain.problem.model, chain.problem, len(chain.noise.xi)
    d, kinked = len(problem.x), has_kinks(problem.payoff) or not problem.terms.is_plain
    degree = 1 if heavy else _highest_degree(d, 1, 4, _GRADIENT_MONOMIALS[kinked])
    basis = Polynomial(min(degree, 2) if kinked else degree, payoff=True) + SmoothMax()
    yield GradientCV(basis, paths=_FEWEST_PATHS)
    if chain.plain_chain:  # each Greek has a regression of its own, so the others cost too much
        return
    paid_on = inputs([*problem.payoff, *problem.terms.nodes()], "x")
    drivers = inputs([node for column in model.columns for node in column], "x") - paid_on
    if 0 < len(drivers) <= _MOST_DRIVERS:
        basis = Polynomial(min(degree, 2), payoff=True) + Wrapped(SmoothedTimesDrivers(sorted(drivers)))
        yield GradientCV(basis, paths=_FEWEST_PATHS)
    if noises <= _SECOND_ORDER_NOISES and chain.noise.term_count(2) > noises:
        yield GradientCV(basis, paths=_FEWEST_PATHS, order=2)
    if chain.steps <= _JOINT_STEPS and max(d, noises) <= _JOINT_DIMENSIONS and not (heavy or model.jumps):
        rich = _highest_degree(d, 2, 5, _JOINT_MONOMIALS[kinked])
        yield JointCV(Polynomial(rich, payoff=True) + SmoothMax(), paths=_FEWEST_PATHS)


class _Search:
    def __init__(self, run: Run, chain: Chain, budget: Budget) -> None:
        self.run, self.chain, self.budget, self.last_training = run, chain, budget, 0.0
        plain = Job(run, chain.plain_sampler(run, Purpose.HELD_OUT.stream()))
        share = 2 if budget.paths <= _SHORT_RUN else 1
        self.held_out = _HELD_OUT // share
        # Where few paths carry the variance, as far out of the money, it takes more of them to train and to judge.
        rarity = np.nan_to_num(plain.sample(self.held_out, "trials of methods").kurtosis, posinf=0).max()
        wanted = min(_PATHS_PER_KURTOSIS * rarity, budget.paths / 10, _MOST_RARE_PATHS)
        self.fewest = max(_FEWEST_PATHS // share, int(wanted) // 1000 * 1000)
        self.plain = self.best = self._judge(None, plain)

    def _judge(self, fit: Fit | None, job: Job) -> _Trial:
        moments = job.sample(max(self.held_out, self.fewest), "trials of methods")
        return _Trial(fit, np.nan_to_num(moments.variance[: self.chain.outputs], nan=math.inf), job.recipe.cost)

    def score(self, trial: _Trial) -> float:
        """The cost of a given error in an entry of the payoff, relative to plain Monte Carlo's. None may be worse.

        Each entry has features of its own, so it is charged its own part of what the method adds to a path's cost.
        """
        varies = self.plain.variance > 0
        ratios = trial.variance[varies] / self.plain.variance[varies]
        cost = 1 + (trial.cost / self.plain.cost - 1) / (
            len(self.chain.problem.payoff) * max(len(self.chain.stages), 1)
        )
        return float(ratios.mean()) * cost if ratios.max() <= 1 else math.inf

    def test_cost(self) -> float:
        paths, stderr = self.budget
        return self.best.cost * (paths if stderr is None else min(paths, self.best.variance.max() / stderr / stderr))

    def spare_cost(self) -> float:
        """What even a short run spends on a further candidate, unless it has a good one."""
        return 0 if self.score(self.best) < _GOOD_SCORE else _CHEAP_TRAINING

    def attempt(self, method: Method, features: Features, margin: float) -> None:
        fit = train(self.run, self.chain, method, features)
        self.last_training = algorithm_of(method, self.chain).training_cost(features)
        trial = self._judge(fit, Job(self.run, fit.sampler(self.run, self.chain, Purpose.HELD_OUT.stream())))
        if (harmed := trial.variance > self.plain.variance).any() and not harmed.all():
            trial = _Trial(fit.without(self.chain, harmed), np.minimum(trial.variance, self.plain.variance), trial.cost)
        if self.score(trial) < margin * self.score(self.best):
            self.best = trial


def choose(run: Run, chain: Chain, budget: Budget) -> tuple[Fit | None, str]:
    """The best fit, or None if plain Monte Carlo is better, and a description of the choice."""
    search, setting = _Search(run, chain, budget), Setting(chain, run)
    worth_trying = 0 < search.plain.variance.max() < 1e300
    for number, method in enumerate(_candidates(setting) if worth_trying else ()):
        if number and not search.spare_cost() and _TRAINING_SHARE * search.test_cost() < search.last_training:
            break  # later candidates cost more
        try:
            algorithm, features = algorithm_of(method, chain), family_of(method.basis).features(setting)
            unknowns = algorithm.unknowns(algorithm.layout(features))
            method.paths = max(search.fewest, min(_PATHS_PER_UNKNOWN * unknowns, _MOST_TRIAL_PATHS))
            jumps_a_step = chain.problem.model.highest_jump_rate * chain.grid.dts.max()
            if jumps_a_step:  # few paths see each step's
                wanted = _JUMPS_PER_UNKNOWN * unknowns / jumps_a_step
                method.paths = max(method.paths, int(min(wanted, _MOST_RARE_PATHS)))
            # The first candidate always gets its chance. Later ones must be cheap beside the run they might shorten.
            allowance = max(_TRAINING_SHARE * search.test_cost(), search.spare_cost() * len(features.sets))
            if number == 0 or algorithm.training_cost(features) < allowance:
                search.attempt(method, features, _MARGIN)
        except (ValueError, NumericalError, MemoryError):  # too large, or not finite: the test run reports real faults
            continue
    if (winner := search.best.fit) is None:
        return None, "auto chose plain Monte Carlo, since no control variate paid for itself"
    method = copy.copy(winner.method)
    affordable = _RETRAINING_SHARE * search.test_cost() / algorithm_of(method, chain).training_cost(winner.features)
    method.paths = min(int(affordable) * method.paths, _MOST_PATHS)
    if method.paths >= _WORTH_RETRAINING * winner.method.paths:
        search.attempt(method, winner.features, margin=1.0)
    winner = search.best.fit or winner
    return winner, f"auto chose {winner.name}"

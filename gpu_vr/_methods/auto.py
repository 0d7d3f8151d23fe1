"""``method="auto"``: try a few methods built from the traced problem, and keep the one that pays best.

Candidates are judged on held-out paths by variance times modelled cost. Nothing is timed, so a seed gives one choice.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_vr._bases import Basis, Features, Polynomial, Setting, SmoothMax
from gpu_vr._chain import Chain
from gpu_vr._graph import Node, inputs, sqrt
from gpu_vr._methods.gradient import GradientCV
from gpu_vr._methods.joint import JointCV
from gpu_vr._methods.method import Fitted, Method
from gpu_vr._methods.training import train, training_cost
from gpu_vr._smoothing import has_kinks
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Job, Purpose, Run

_HELD_OUT = 8192
_PATHS_PER_UNKNOWN = 100
_PATHS_PER_KURTOSIS = 15
_FEWEST_PATHS, _MOST_PATHS = 4000, 200_000
_TRAINING_SHARE = 0.5  # of the cost of the test paths that it serves
_RETRAINING_SHARE = 0.05  # more paths for the winner seldom halve its variance
# Beyond this, powers of x go wrong on paths too rare for held-out ones to show, and only degree 1 is tried.
_HEAVY_KURTOSIS = 50
_MARGIN = 0.8  # a held-out variance is noisy, so a costlier candidate must win by this much


class Budget(NamedTuple):
    """The test run that the choice is for: ``paths``, or as many of them as ``stderr`` needs."""

    paths: int
    stderr: float | None


class _Trial(NamedTuple):
    fitted: Fitted | None
    variance: np.ndarray
    cost: float


class _Factors(Basis):
    """The smoothed payoff times each entry of x that only drives the noise of others, such as a volatility."""

    def __init__(self, axes: list[int]) -> None:
        self.axes = axes

    def __repr__(self) -> str:
        return f"SmoothMax() × x{self.axes}"

    def _nodes(self, setting: Setting) -> list[Node]:
        _, *smooth = SmoothMax()._nodes(setting)
        paid = sorted(inputs(setting.chain.problem.payoff, "x"))
        bases = [*smooth, *(setting.standard[i] for i in paid)]
        # A bounded factor cannot blow up on the rare path where both it and the payoff are large.
        factors = [z / sqrt(4 + z * z) for z in (setting.standard[axis] for axis in self.axes)]
        return [*smooth, *(factor * base for factor in factors for base in bases)]


def _has_heavy_tails(states: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        squares = (states - states.mean(axis=1, keepdims=True)) ** 2
        return bool(((squares**2).mean(axis=1) > _HEAVY_KURTOSIS * squares.mean(axis=1) ** 2).any())


def _candidates(setting: Setting) -> Iterator[Method]:
    """From cheap to costly."""
    chain, heavy = setting.chain, _has_heavy_tails(setting.pilot)
    model, problem, noises = chain.problem.model, chain.problem, len(chain.noise.xi)
    d, kinked = model.dimension, has_kinks(problem.payoff)
    degree = max(n for n in range(1, 2 if heavy else 5) if n == 1 or math.comb(d + n, n) <= (6 if kinked else 28))
    basis = Polynomial(min(degree, 2) if kinked else degree, payoff=True) + SmoothMax()
    yield GradientCV(basis, paths=_FEWEST_PATHS)
    drivers = inputs([node for column in model.columns for node in column], "x") - inputs(problem.payoff, "x")
    if 0 < len(drivers) <= 4:
        basis = Polynomial(min(degree, 2), payoff=True) + _Factors(sorted(drivers))
        yield GradientCV(basis, paths=_FEWEST_PATHS)
    if noises <= 3 and chain.noise.term_count(2) > noises:
        yield GradientCV(basis, paths=_FEWEST_PATHS, order=2)
    if chain.steps <= 64 and d <= 6 and noises <= 6 and not heavy:
        rich = max(n for n in range(2, 6) if n == 2 or math.comb(d + n, n) <= 56 // (1 + kinked))
        yield JointCV(Polynomial(rich, payoff=True) + SmoothMax(), paths=_FEWEST_PATHS)


class _Search:
    def __init__(self, run: Run, chain: Chain, budget: Budget) -> None:
        self.run, self.chain, self.budget = run, chain, budget
        plain = Job(run, Sampler(chain.plain(), run.dtype, run.seed, Purpose.HELD_OUT.stream()))
        # Where few paths carry the variance, as far out of the money, it takes more of them to train and to judge.
        rarity = np.nan_to_num(plain.sample(_HELD_OUT, "choosing a method").kurtosis, posinf=0).max()
        wanted = min(_PATHS_PER_KURTOSIS * rarity, budget.paths / 10, 50_000)
        self.fewest = max(_FEWEST_PATHS, int(wanted) // 1000 * 1000)
        self.plain = self.best = self._judge(None, plain)

    def _judge(self, fitted: Fitted | None, job: Job) -> _Trial:
        tally = job.sample(max(_HELD_OUT, self.fewest), "choosing a method")
        return _Trial(fitted, np.nan_to_num(tally.variance[: self.chain.outputs], nan=math.inf), job.recipe.cost)

    def score(self, trial: _Trial) -> float:
        """The cost of a given error, relative to plain Monte Carlo's. No entry of the payoff may be made worse."""
        varies = self.plain.variance > 0
        ratios = trial.variance[varies] / self.plain.variance[varies]
        return float(ratios.mean()) * trial.cost / self.plain.cost if ratios.max() <= 1 else math.inf

    def test_cost(self) -> float:
        paths, stderr = self.budget
        return self.best.cost * (paths if stderr is None else min(paths, self.best.variance.max() / stderr / stderr))

    def attempt(self, method: Method, features: Features, margin: float) -> None:
        fitted = train(self.run, self.chain, method, features)
        trial = self._judge(fitted, Job(self.run, fitted._sampler(self.run, self.chain, Purpose.HELD_OUT.stream())))
        if self.score(trial) < margin * self.score(self.best):
            self.best = trial


def choose(run: Run, chain: Chain, budget: Budget) -> tuple[Fitted | None, str]:
    """The best fit, or None if plain Monte Carlo is better, and a description of the choice."""
    search, setting = _Search(run, chain, budget), Setting(chain, run)
    worth_trying = 0 < search.plain.variance.max() < 1e300
    for number, method in enumerate(_candidates(setting) if worth_trying else ()):
        try:
            features = method.basis._features(setting)
            unknowns = method._unknowns(method._layout(chain, features))
            method.paths = max(search.fewest, min(_PATHS_PER_UNKNOWN * unknowns, 20_000))
            # The first candidate always gets its chance. Later ones must be cheap beside the run they might shorten.
            if number == 0 or training_cost(method, chain, features) < max(_TRAINING_SHARE * search.test_cost(), 1e8):
                search.attempt(method, features, _MARGIN)
        except (ValueError, NumericalError, MemoryError):  # too large, or not finite: the test run reports real faults
            continue
    if (fitted := search.best.fitted) is None:
        return None, "auto chose plain Monte Carlo, since no control variate paid for itself"
    method = copy.copy(fitted._method)
    affordable = _RETRAINING_SHARE * search.test_cost() / training_cost(method, chain, fitted._features)
    method.paths = min(int(affordable) * method.paths, _MOST_PATHS)
    if method.paths >= 3 * fitted._method.paths:
        search.attempt(method, fitted._features, 1.0)
    assert search.best.fitted is not None
    return search.best.fitted, f"auto chose {search.best.fitted._name}"

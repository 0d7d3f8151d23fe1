"""Which level a multilevel run starts from.

A level's *effort* is the root of its variance times its cost. A run costs the square of their sum, over the variance
that it aims for.
"""

import math
from typing import Literal, NamedTuple

from gpu_vr._levels.bias import BIAS_LEVELS
from gpu_vr._levels.coupled import TRUSTED_CARRIERS, Ladder
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.method import Method, algorithm_of
from gpu_vr._sampling.sample_size import carriers
from gpu_vr._sampling.variance_reduction import Reduction, prepare
from gpu_vr.host.job import Job
from gpu_vr.host.run import Purpose

_WORTH_MOVING = 0.85  # of the effort; pilot variances are no more exact than this
_BLOWN_UP = 100  # times the effort, which no lack of rare paths explains
_ERRATIC_STEPS = 8  # on coarser grids, a rise in cost says nothing of the next grid
_LEVELS_ABOVE = 4  # whose efforts are counted for a trained level; a coarse one counts one more


class Start(NamedTuple):
    level: int
    reduction: Reduction
    training: float = 0.0  # the modelled cost of all of it, also on the levels that were passed over


def _effort(ladder: Ladder, job: Job) -> float:
    return math.sqrt(job.moments.variance[: ladder.outputs].max() * job.recipe.cost)


def cheapest_plain(ladder: Ladder, first: Job, levels: range, piloted: int, variance_goal: float) -> int:
    """The first level that makes the run cheapest, if it now uses ``levels`` and has pilots up to ``piloted``."""

    def corrections(start: int) -> float:
        last = max(levels[-1], start + BIAS_LEVELS)
        return sum(_effort(ladder, ladder.correction(level)) for level in range(start + 1, last + 1))

    best, least = levels[0], _WORTH_MOVING * (_effort(ladder, first) + corrections(levels[0]))
    for start in range(levels[0] + 1, piloted - BIAS_LEVELS + 1):
        moments, fine = ladder.correction(start).moments, slice(ladder.outputs, None)
        variance, cost = moments.variance[fine].max(), first.recipe.cost * (1 << (start - levels[0]))
        effort = math.sqrt(variance * cost) + corrections(start)
        is_known = carriers(moments, fine)[moments.variance[fine].argmax()] >= TRUSTED_CARRIERS
        within_cap = math.sqrt(variance / cost) * effort <= ladder.max_paths * variance_goal
        if effort * (1 if is_known and within_cap else _BLOWN_UP) < least:
            best, least = start, effort
    return best


def cheapest_trained(
    ladder: Ladder, method: Method | Literal["auto"], lowest: int, highest: int, variance_goal: float
) -> Start:
    """Train on finer and finer first levels, for as long as that lowers the modelled cost of the whole run."""
    best, least, misses, training = None, math.inf, 0, 0.0
    for level in range(lowest, max(lowest, highest - 2) + 1):
        chain = ladder.chain(level)
        reduction = prepare(ladder.run, chain, method, Budget(ladder.max_paths, math.sqrt(variance_goal)))
        fit = reduction.fit
        spent = algorithm_of(fit.method, chain).training_cost(fit.features) if fit else 0.0
        training += spent
        last = min(highest, level + _LEVELS_ABOVE + (chain.steps < 2 * _ERRATIC_STEPS))
        jobs = [ladder.first(level, fit, Purpose.LEVEL_PILOT), *map(ladder.correction, range(level + 1, last + 1))]
        cost = sum(_effort(ladder, job) for job in jobs) ** 2 / variance_goal
        if best is None or cost < least:
            best, least, misses = Start(level, reduction), cost, 0
        elif chain.steps >= _ERRATIC_STEPS:
            misses += 1
        # The next training costs twice the last, and could at best save about half of the run.
        if misses == 2 or 2 * spent > least / 2:
            break
    assert best is not None
    return best._replace(training=training)

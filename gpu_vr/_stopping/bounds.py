"""Sample the two bounds of a stopping problem, and share the work between them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._qmc.points import Points
from gpu_vr._results.bounds import QUANTILES, Region
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.fixed_grid import Goal
from gpu_vr._sampling.sample_size import rests_on_few
from gpu_vr._sampling.scrambles import ROUNDING, unseen_tail
from gpu_vr._stopping.continuation import Continuation
from gpu_vr._stopping.duality import gap_program
from gpu_vr._tracing.graph import TIME, entries, entry, evaluate, substitute
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK

_UPPER_SHARE = 2  # times the modelled cost of the training and the lower bound
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_TURNS = 32, 1024, 1 << 14  # the last counts the steps of all inner paths of one path
_FEWEST_OUTER = 2 * CHUNK


class Counts(NamedTuple):
    """Of paths. None is left to choice."""

    lower: int
    training: int | None
    upper: int | None
    inner: int | None


def _estimate(run: Run, value: float, variance: float, paths: int, steps: int, **more: Any) -> Estimate:
    """``variance`` is that of the value."""
    fields: dict[str, Any] = {"plain_variance": variance * paths, "seed": run.seed, "device": run.device_name} | more
    return Estimate(
        value=value,
        stderr=math.sqrt(variance),
        variance=variance * paths,
        paths=paths,
        seconds=run.seconds,
        steps=steps,
        **fields,
    )


def _going_on(fit: Continuation, table: np.ndarray, paths: int, sampler: str) -> tuple[Estimate, float]:
    """What the rule earns if it goes on at time 0, and the modelled cost of finding that out."""
    run, chain = fit.run, fit.chain
    recipe = Sampler(fit.following_the_rule(), run.dtype, run.seed, Purpose.TEST.stream(), table)
    if sampler == "sobol":
        recipe, paths = Points(chain).drawn(recipe), Goal(paths, None).for_sobol().paths
    moments = Job(run, recipe).sample(paths, "lower bound")
    moments.check("paths", advice_on_failure(chain.problem))
    variances = np.maximum(moments.stderr**2, unseen_tail(moments, 2) * (sampler == "sobol"))
    variances += (ROUNDING[run.dtype] * moments.mean) ** 2 * (variances > 0)
    best = int(variances.argmin())  # the hedge, unless it does harm, as it can where rewards are rare
    is_doubted = paths >= CHUNK and bool(rests_on_few(moments, 2)[best])
    notes = ("A few paths carry most of the variance, so the error bar may be too small.",) * is_doubted
    more = {"plain_variance": float(moments.variance[1]), "sampler": sampler, "_notes": notes}
    estimate = _estimate(run, float(moments.mean[best]), float(variances[best]), paths, chain.steps, **more)
    return estimate, paths * recipe.cost


def _pairs(fit: Continuation, table: np.ndarray, budget: float, counts: Counts) -> int:
    """The budget goes first to inner paths, as they narrow the gap, and only then to its error bar."""
    if counts.inner:
        return math.ceil(counts.inner / 2)
    a_pair = gap_program(fit, table, 1)[0].cost / 2  # that program also runs the outer path
    affordable = int(budget / (counts.upper or _FEWEST_OUTER) / a_pair)
    return max(_FEWEST_PAIRS, min(affordable, _MOST_PAIRS, _MOST_TURNS // fit.chain.steps))


def _gap(fit: Continuation, table: np.ndarray, budget: float, counts: Counts) -> tuple[Estimate, int]:
    """And the count of its inner paths."""
    run, chain, pairs = fit.run, fit.chain, _pairs(fit, table, budget, counts)
    if (pairs + 1) * chain.steps > _checks.MAX_STEPS:
        raise ValueError(f"inner_paths times the steps must be under {2 * _checks.MAX_STEPS:,}. Lower either.")
    program, rows = gap_program(fit, table, pairs)
    paths = counts.upper or max(_FEWEST_OUTER, int(budget / program.cost) // CHUNK * CHUNK)
    recipe = Sampler(program, run.dtype, run.seed, Purpose.HELD_OUT.stream(), rows)
    moments = Job(run, recipe).sample(paths, "upper bound")
    moments.check("paths of the upper bound", advice_on_failure(chain.problem))
    return _estimate(run, float(moments.mean[0]), float(moments.variance[0]) / paths, paths, chain.steps), 2 * pairs


def _region(fit: Continuation, table: np.ndarray, stops_at_once: bool) -> Region:
    stopping, chain, cloud = fit.stopping, fit.chain, fit.scene.cloud
    rows, model = stopping.rows(chain.grid), chain.problem.model
    ranges = np.quantile(cloud.states, QUANTILES, axis=2).transpose(2, 0, 1)
    return Region(
        stops=substitute([fit.rule.stops], [TIME], [entry("x", len(chain.x))])[0],
        dates=chain.grid.times[rows],
        table=table[rows, : fit.value_width],
        ranges=cloud.at(chain.grid, ranges.reshape(len(ranges), -1))[rows].reshape(len(rows), len(QUANTILES), -1),
        x0=model.start.reshape(model.shape),
        memory=chain.start[model.dimension :].reshape(chain.problem.terms.memory_shape),
        stops_at_once=stops_at_once,
    )


def bounds_of(fit: Continuation, counts: Counts, sampler: str) -> tuple[Estimate, Estimate, Region, str]:
    """The lower and the upper bound, the rule, and that in words."""
    run, stopping, steps = fit.run, fit.stopping, fit.chain.steps
    at_once = stopping.at_once if stopping.dates[0] == 0 else -math.inf
    if stopping.dates[-1] == 0:
        known = _estimate(run, at_once, 0.0, counts.lower, 0)
        return known, known, _region(fit, fit.blank(), True), "stops at once, as 0 is the only date"
    table, training_cost = fit.train()
    continuation, cost = _going_on(fit, table, counts.lower, sampler)
    gap, inner = _gap(fit, table, _UPPER_SHARE * (training_cost + cost), counts)
    upper = _estimate(run, continuation.value + gap.value, continuation.stderr**2 + gap.stderr**2, gap.paths, steps)
    first_row = dict(zip(entries("table", table.shape[1]), table[0], strict=True))
    stops_at_once = bool(at_once > evaluate([fit.rule.continuation], fit.chain.start, first_row)[0])
    lower = (
        dataclasses.replace(continuation, value=at_once, stderr=0.0, variance=0.0) if stops_at_once else continuation
    )
    if upper.value < at_once:  # by chance alone
        upper = dataclasses.replace(upper, value=at_once)
    words = f"{len(fit.functions)} functions fitted on {fit.paths:,} paths; {inner:,} inner paths a date"
    return lower, upper, _region(fit, table, stops_at_once), words

"""``optimal_stopping``: a rule from training paths, and a lower and an upper bound from fresh ones."""

import dataclasses
import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis, family_of
from gpu_vr._bases.features import Setting
from gpu_vr._methods.continuation import Continuation
from gpu_vr._methods.duality import gap_program
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._problem.chain import Problem
from gpu_vr._problem.points import SAMPLERS, Points
from gpu_vr._problem.reach import settle_precision
from gpu_vr._problem.schemes import Scheme
from gpu_vr._problem.sde import SDE
from gpu_vr._problem.stability import warn_of_unsuitable_steps
from gpu_vr._problem.stopping import Stopping
from gpu_vr._results.bounds import QUANTILES, Bounds, Region
from gpu_vr._results.estimate import Estimate
from gpu_vr._solvers.checkpoints import resume
from gpu_vr._solvers.rarity import rests_on_few
from gpu_vr._solvers.sampling import Goal
from gpu_vr._solvers.scrambles import ROUNDING, unseen_tail
from gpu_vr._tracing.graph import TIME, entry, evaluate, substitute
from gpu_vr._tracing.packing import pack_graph
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK

_UPPER_SHARE = 2  # times the modelled cost of the training and the lower bound
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_TURNS = 32, 1024, 1 << 14  # the last counts the steps of all inner paths of one path
_FEWEST_OUTER = 2 * CHUNK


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
    tally = Job(run, recipe).sample(paths, "lower bound")
    tally.check("paths", advice_on_failure(chain.problem))
    variances = np.maximum(tally.stderr**2, unseen_tail(tally, 2) * (sampler == "sobol"))
    variances += (ROUNDING[run.dtype] * tally.mean) ** 2 * (variances > 0)
    best = int(variances.argmin())  # the hedge, unless it does harm, as it can where rewards are rare
    is_doubted = paths >= CHUNK and bool(rests_on_few(tally, 2)[best])
    notes = ("A few paths carry most of the variance, so the error bar may be too small.",) * is_doubted
    more = {"plain_variance": float(tally.variance[1]), "sampler": sampler, "_notes": notes}
    return _estimate(
        run, float(tally.mean[best]), float(variances[best]), paths, chain.steps, **more
    ), paths * recipe.cost


def _gap(
    fit: Continuation, table: np.ndarray, budget: float, paths: int | None, inner: int | None
) -> tuple[Estimate, int]:
    """And its inner paths. The budget goes first to those, as they narrow the gap, and then to its error bar."""
    run, chain = fit.run, fit.chain
    if inner is None:
        affordable = budget / (paths or _FEWEST_OUTER) / gap_program(fit, table, 1)[0].cost * 2
        pairs = int(
            np.clip(affordable, _FEWEST_PAIRS, max(min(_MOST_PAIRS, _MOST_TURNS // chain.steps), _FEWEST_PAIRS))
        )
    else:
        pairs = math.ceil(inner / 2)
    if (pairs + 1) * chain.steps > _checks.MAX_STEPS:
        raise ValueError(f"inner_paths times the steps must be under {2 * _checks.MAX_STEPS:,}. Lower either.")
    program, rows = gap_program(fit, table, pairs)
    paths = paths or max(_FEWEST_OUTER, int(budget / program.cost) // CHUNK * CHUNK)
    tally = Job(run, Sampler(program, run.dtype, run.seed, Purpose.HELD_OUT.stream(), rows)).sample(
        paths, "upper bound"
    )
    tally.check("paths of the upper bound", advice_on_failure(chain.problem))
    return _estimate(run, float(tally.mean[0]), float(tally.variance[0]) / paths, paths, chain.steps), 2 * pairs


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


def _bounds(
    fit: Continuation,
    paths: int,
    sampler: str,
    upper_paths: int | None,
    inner_paths: int | None,
) -> tuple[Estimate, Estimate, Region, str]:
    run, stopping, steps = fit.run, fit.stopping, fit.chain.steps
    at_once = stopping.at_once if stopping.dates[0] == 0 else -math.inf
    if stopping.dates[-1] == 0:
        known = _estimate(run, at_once, 0.0, paths, 0)
        return known, known, _region(fit, fit.blank(), True), "stops at once, as 0 is the only date"
    table, training_cost = fit.train()
    going_on, cost = _going_on(fit, table, paths, sampler)
    gap, inner = _gap(fit, table, _UPPER_SHARE * (training_cost + cost), upper_paths, inner_paths)
    upper = _estimate(run, going_on.value + gap.value, going_on.stderr**2 + gap.stderr**2, gap.paths, steps)
    first_row = dict(enumerate(table[0]))
    fitted = evaluate(
        [fit.rule.going_on], fit.chain.start, {entry("table", n): value for n, value in first_row.items()}
    )[0]
    stops_at_once = bool(at_once > fitted)
    lower = dataclasses.replace(going_on, value=at_once, stderr=0.0, variance=0.0) if stops_at_once else going_on
    if upper.value < at_once:  # by chance alone
        upper = dataclasses.replace(upper, value=at_once)
    words = f"{len(fit.functions)} functions fitted on {fit.paths:,} paths; {inner:,} inner paths a date"
    return lower, upper, _region(fit, table, stops_at_once), words


def optimal_stopping(
    sde: SDE,
    reward: Any,
    *,
    dates: ArrayLike,
    paths: int,
    steps: int | ArrayLike | None = None,
    basis: Basis | None = None,
    discount: Any = None,
    scheme: str | Scheme = "auto",
    sampler: str = "sobol",
    training_paths: int | None = None,
    upper_paths: int | None = None,
    inner_paths: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Bounds:
    """Bound the best E[D·reward(t, X)] over rules that stop on one of ``dates``, on the last at the latest.

    ``reward`` may also be a ``Path``, whose payoff is then paid on stopping, ``Extremes``, or a ``Barrier``. With no
    ``basis``, one is built from the traced reward. A poor basis widens the gap, but the bounds still hold.

    ``paths`` is for the lower bound. The rule is fitted on ``training_paths`` others. The upper bound takes
    ``upper_paths`` more, each with ``inner_paths`` from every date. These three are chosen unless given, and so is
    ``steps``: one from date to date where the scheme is exact.
    """
    dates, paths = _checks.array("dates", dates), _checks.count("paths", paths, 2)
    steps, sampler = (
        None if steps is None else _checks.steps("steps", steps),
        _checks.choice("sampler", sampler, SAMPLERS),
    )
    given = {"training_paths": training_paths, "upper_paths": upper_paths, "inner_paths": inner_paths}
    counts = [None if value is None else _checks.count(name, value, 2) for name, value in given.items()]
    if not isinstance(basis, Basis | None):
        raise TypeError(f"basis must be None, or a Polynomial, Piecewise, SmoothMax or Basis(function), not {basis!r}")
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        stopping = Stopping(sde, scheme, reward, dates, discount)
        chain = stopping.problem.chain_for(sampler, stopping.grid(steps))
        notes = settle_precision(run, chain)

        def describe(_: Problem) -> object:
            own = (
                [list(pack_graph(nodes).values()) for nodes in family_of(basis).own(Setting(chain, run))]
                if basis
                else []
            )
            identity = stopping.problem.identity(chain.grid, stopping.reward)
            return "stopping", identity, stopping.dates, paths, sampler, counts, repr(basis), own

        resume(run, checkpoint, stopping.problem, describe)
        notes += warn_of_unsuitable_steps(run, chain)
        lower, upper, region, words = _bounds(
            Continuation(run, stopping, chain, basis, counts[0]), paths, sampler, *counts[1:]
        )
        if not stopping.is_exact_on(chain.grid) and stopping.dates[-1]:
            notes.append(
                f"The bounds are the chain's, on {chain.steps:,} steps. They leave out the bias of the time step."
            )
        return Bounds(
            lower, upper, region, (f"Rule: {words}.", *notes, *run.whereabouts), chain.problem.model.labels.names
        )

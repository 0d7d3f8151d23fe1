"""``solve_bsde(..., rmse=)``: its first grid and its checkpoint, and the ``Solution`` that the search comes to."""

import dataclasses
import math
import os

import numpy as np

from gpu_vr._bases.basis import Basis, family_of
from gpu_vr._bases.features import Setting
from gpu_vr._bsde.problem import Bsde, traced
from gpu_vr._bsde.search import FittedNest, search
from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.resolution import dates_of
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._levels.choices import NO_CONTROL, Choice
from gpu_vr._levels.controller import Limits
from gpu_vr._levels.obstacles import warn_of_a_miss
from gpu_vr._levels.summary import of_refinement
from gpu_vr._model.grid import TimeGrid
from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._results.fits import FeatureFit
from gpu_vr._results.solution import Solution
from gpu_vr._sampling.checkpoints import resume
from gpu_vr._tracing.graph import TIME, entry, evaluate, substitute
from gpu_vr._tracing.packing import pack_graph
from gpu_vr.host.job import Job
from gpu_vr.host.run import Purpose, Run

_FIRST_STEPS, _ROOM_FOR_LEVELS = 4, 8
_RESIDUAL_PATHS = 2048
_HALVING_TOLERANCE = 0.8
_NEAR = 0.25  # of the pilot's range, beyond its ends
_PLOTTED_PATHS, _PLOTTED_TIMES = 200, (0.06, 0.25, 0.5, 0.75, 1)


def _first_grid(bsde: Bsde, steps: int | np.ndarray | None, max_steps: int) -> TimeGrid:
    T, dates = bsde.model.T, dates_of(bsde.as_expectation(with_driver=True))
    grid = TimeGrid.of(_FIRST_STEPS if steps is None else steps, T)
    dated = TimeGrid.through(dates, T, _FIRST_STEPS) if steps is None else grid.with_dates(dates)
    if _ROOM_FOR_LEVELS * grid.steps > max_steps:
        raise ValueError(f"max_steps must be at least {_ROOM_FOR_LEVELS * grid.steps}, for four grids, not {max_steps}")
    return dated if _ROOM_FOR_LEVELS * dated.steps <= max_steps else grid


def _residual(nest: FittedNest, k: int, y0: float) -> float:
    sampler = dataclasses.replace(
        nest.sampler(k), table=nest.fit.untilted(nest.table(k)), stream=Purpose.HELD_OUT.stream()
    )
    moments = Job(nest.run, sampler).sample(_RESIDUAL_PATHS, "residual")
    _, spread, miss = np.sqrt(moments.variance)
    return math.hypot(miss, moments.mean[-1] - y0) / (float(spread) or abs(y0) or 1)


def _first_z(nest: FittedNest, k: int) -> tuple[np.ndarray, np.ndarray]:
    """It is extrapolated if its changes halve with the step. Returns the last change's size too."""
    coarse, before, z = (nest.at_the_start(level)[1:] for level in range(k - 2, k + 1))
    change = z - before
    halves = np.linalg.norm(before - coarse - 2 * change) < _HALVING_TOLERANCE * np.linalg.norm(change)
    return z + change if halves else z, np.abs(change)


def _feature_fit(nest: FittedNest, k: int) -> FeatureFit:
    fit, cloud, model = nest.fit, nest.fit.scene.cloud, nest.fit.model
    values = np.concatenate([fit.axis_values, cloud.states])
    low, high = (cloud.at(nest.grid(k), ends.T) for ends in (values.min(axis=2), values.max(axis=2)))
    start = np.append(evaluate(fit.splines.axes, model.start), model.start)
    low[0], high[0] = np.fmin(low[0], start), np.fmax(high[0], start)
    margin = _NEAR * (high - low) + 1e-6 * np.abs(high)
    shown = np.unique([np.abs(cloud.times - share * model.T).argmin() for share in _PLOTTED_TIMES])
    return FeatureFit(
        terminal=fit.bsde.terminal,
        y_and_z=substitute(fit.y_and_z, [TIME], [entry("x", model.dimension)]),
        axes=fit.splines.axes,
        functions=len(fit.functions),
        table=nest.table(k),
        ranges=np.stack([low - margin, high + margin], axis=1),
        sample_times=cloud.times[shown],
        samples=cloud.states[:, shown, :_PLOTTED_PATHS],
    )


def on_features(
    run: Run,
    bsde: Bsde,
    own: Basis | None,
    steps: int | np.ndarray | None,
    limits: Limits,
    checkpoint: str | os.PathLike[str] | None,
) -> Solution:
    model, first = bsde.model, _first_grid(bsde, steps, limits.max_steps)
    notes = settle_precision(run, bsde.forward.chain(first)) if run.dtype != "float64" else []

    def describe(problem: Problem) -> object:
        functions = family_of(own).own(Setting(bsde.as_expectation().chain(first), run)) if own else []
        basis = repr(own), [list(pack_graph(nodes).values()) for nodes in functions]
        return problem.identity(first, *traced(problem.model, *bsde.given)), limits.rmse, bsde.bounds, basis

    resume(run, checkpoint, bsde.forward, describe)
    refinement, nest, fit_bias, failure = search(run, bsde, first, own, limits)
    summary, top = of_refinement(Choice(refinement, NO_CONTROL)), refinement.top
    residual = _residual(nest, top, float(summary.value[0]))
    order = f", extrapolated at order {summary.order}" if summary.order else ""
    parts = f"{math.sqrt(summary.variance[0]):.2g} from sampling, {summary.bias:.2g} from the step{order}"
    notes = [f"The error has about {parts}, and {fit_bias:.2g} from the fit.", *notes]
    summary = dataclasses.replace(summary, bias=math.hypot(summary.bias, fit_bias), failure=failure or summary.failure)
    if summary.failure:
        warn_of_a_miss("solve_bsde", limits.rmse, summary.variance, summary.bias, summary.failure, stacklevel=4)
        notes.append(f"It missed the error, as {summary.failure}.")
    z0, z0_change = _first_z(nest, top)
    return Solution(
        Estimate(**summary.fields(run, ()), _notes=(*notes, *run.whereabouts)),
        as_result(z0, model.noise_shape),
        as_result(z0_change, model.noise_shape),
        nest.grid(top).times,
        model.start.reshape(model.shape),
        _feature_fit(nest, top),
        model.labels.names,
        residual,
    )

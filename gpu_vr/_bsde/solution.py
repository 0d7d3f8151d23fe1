"""``solve_bsde(..., rmse=)``: its first grid and its checkpoint, and the ``Solution`` that the search comes to."""

import math
from dataclasses import replace

import numpy as np

from gpu_vr._bases.basis import Basis, hashable_functions
from gpu_vr._bsde.fitted_levels import FittedLevels
from gpu_vr._bsde.problem import Bsde
from gpu_vr._bsde.search import search
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.precision import in_enough_precision
from gpu_vr._diagnostics.resolution import switching_times
from gpu_vr._levels.first_grid import ROOM_FOR_LEVELS
from gpu_vr._levels.restarts import Outcome
from gpu_vr._levels.settings import Target
from gpu_vr._levels.summary import Summary
from gpu_vr._model.grid import TimeGrid
from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._results.fits import FeatureFit
from gpu_vr._results.points import near_range
from gpu_vr._results.solution import Solution
from gpu_vr._sampling.checkpoints import identity, resume
from gpu_vr._sampling.variance_reduction import NO_REDUCTION
from gpu_vr._tracing.graph import TIME, entry, evaluate, substitute
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run

_FIRST_STEPS = 4  # Adams and Bashforth's rule needs a few
_RESIDUAL_PATHS = 2048  # these give a spread to a few percent
_HALVING_TOLERANCE = 0.8  # of z0's last change, for the one before to count as twice that
_PLOTTED_PATHS = 200
_PLOTTED_TIMES = (0.06, 0.25, 0.5, 0.75, 1)  # as shares of T


def _first_grid(bsde: Bsde, steps: int | np.ndarray | None, max_steps: int) -> TimeGrid:
    """It holds the times at which the BSDE switches, if levels still have room."""
    model = bsde.model
    plain = bsde.forward.grid(_FIRST_STEPS if steps is None else steps)
    if ROOM_FOR_LEVELS * plain.steps > max_steps:
        raise ValueError(f"max_steps must be at least {ROOM_FOR_LEVELS * plain.steps}, for four grids, not {max_steps}")
    times = switching_times(bsde.with_driver_as_reward)
    with_times = plain.with_dates(times)
    if steps is None:
        inner_times = bsde.forward.grid(1).with_dates(times).times[1:-1]
        with_times = TimeGrid.through(inner_times, model.T, _FIRST_STEPS, model.t0)
    return with_times if ROOM_FOR_LEVELS * with_times.steps <= max_steps else plain


def _residual(levels: FittedLevels, k: int, y0: float) -> float:
    """The miss of the terminal condition on the SDE's own paths, over that condition's spread."""
    run = levels.run
    table = levels.fit.untilted(levels.tables[k])
    sampler = Sampler(levels.fit.test_program(levels.grid(k)), run.dtype, run.seed, Purpose.HELD_OUT.stream(), table)
    moments = Job(run, sampler).sample(_RESIDUAL_PATHS, "residual")
    _, terminal_spread, hedged_spread = np.sqrt(moments.variance)
    return math.hypot(hedged_spread, moments.mean[-1] - y0) / (float(terminal_spread) or abs(y0) or 1)


def _z0(levels: FittedLevels, k: int) -> tuple[np.ndarray, np.ndarray]:
    """z0, which is extrapolated if its changes halve with the step, and the size of the last change."""
    earlier, previous, last = (levels.fitted_at_start(level)[1:] for level in (k - 2, k - 1, k))
    change = last - previous
    halves = np.linalg.norm(previous - earlier - 2 * change) < _HALVING_TOLERANCE * np.linalg.norm(change)
    return (last + change if halves else last), np.abs(change)


def _feature_fit(levels: FittedLevels, k: int) -> FeatureFit:
    fit = levels.fit
    model = fit.model
    statistics = fit.basis.statistics
    values = np.concatenate([fit.axis_values, statistics.states])
    low = statistics.on_grid(levels.grid(k), values.min(axis=2).T)
    high = statistics.on_grid(levels.grid(k), values.max(axis=2).T)
    at_start = np.append(evaluate(fit.splines.axes, model.start), model.start)
    low[0] = np.fmin(low[0], at_start)
    high[0] = np.fmax(high[0], at_start)
    plotted = np.unique([np.abs(statistics.times - share * model.T).argmin() for share in _PLOTTED_TIMES])
    return FeatureFit(
        terminal=fit.bsde.terminal,
        y_and_z=substitute(fit.y_and_z, [TIME], [entry("x", model.dimension)]),
        axes=fit.splines.axes,
        functions=len(fit.functions),
        table=levels.tables[k],
        ranges=np.stack(near_range(low, high), axis=1),
        sample_times=statistics.times[plotted],
        samples=statistics.states[:, plotted, :_PLOTTED_PATHS],
        before_impulses=levels.grid(k).nearest(model.dates) - 1,
    )


def _error_in_words(summary: Summary, fit_bias: float) -> str:
    from_step = f"{summary.bias:.2g} from the step"
    if summary.order:
        from_step += f", extrapolated at order {summary.order}"
    sampling = math.sqrt(summary.variance[0])
    return f"The error has about {sampling:.2g} from sampling, {from_step}, and {fit_bias:.2g} from the fit."


def solve_to_error(
    run: Run, bsde: Bsde, basis: Basis | None, steps: int | np.ndarray | None, target: Target
) -> Solution:
    model = bsde.model
    first = _first_grid(bsde, steps, target.max_steps)
    run, _, precision_notes = in_enough_precision(run, bsde.forward, first)  # its programs compensate no sums

    def describe(problem: Problem) -> object:
        traced = identity(problem, first, bsde.users_functions.traced(problem.model))
        own_basis = repr(basis), hashable_functions(basis, bsde.without_driver)
        return traced, target.tolerance.identity, bsde.truncation, own_basis

    resume(run, bsde.forward, describe)
    controller, levels, fit_bias, fit_failure, drops_given_basis = search(run, bsde, first, basis, target)
    finest = controller.finest
    summary = Summary.of(Outcome(controller, NO_REDUCTION))
    residual = _residual(levels, finest, float(summary.value[0]))
    notes = [_error_in_words(summary, fit_bias), *precision_notes]
    if drops_given_basis:
        notes.append("The fit failed with the basis that was given, so that was left out.")
    summary = replace(
        summary, bias=math.hypot(summary.bias, fit_bias), biases=None, failure=fit_failure or summary.failure
    )
    summary.warn_if_missed("solve_bsde", target.tolerance)
    if summary.failure:
        notes.append(f"It missed the error, as {summary.failure}.")

    z0, z0_change = _z0(levels, finest)
    return Solution(
        Estimate(**summary.fields(run), _notes=(*notes, *run.whereabouts)),
        as_result(z0, model.noise_shape),
        as_result(z0_change, model.noise_shape),
        model.t0 + levels.grid(finest).times,
        model.start.reshape(model.shape),
        _feature_fit(levels, finest),
        model.labels.names,
        residual,
    )

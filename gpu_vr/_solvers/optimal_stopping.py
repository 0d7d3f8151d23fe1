"""``optimal_stopping``: a rule from training paths, and a lower and an upper bound from fresh ones."""

import os
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike, DTypeLike

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis, hashable_functions
from gpu_vr._bases.pilot_statistics import PilotStatistics, pilot_for_splines
from gpu_vr._chain.chain import discretise
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.exactness import is_exact
from gpu_vr._diagnostics.precision import in_enough_precision
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._model.contracts import Contract
from gpu_vr._model.functions import OfState, OfTimeAndState
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.bounds import Bounds
from gpu_vr._sampling.checkpoints import identity, resume
from gpu_vr._schemes.custom import Scheme
from gpu_vr._stopping.basis import StoppingBasis
from gpu_vr._stopping.bounds import PathCounts, bounds_of
from gpu_vr._stopping.continuation import ContinuationFit
from gpu_vr._stopping.problem import Stopping

if TYPE_CHECKING:
    from distributed import Client


def optimal_stopping(
    sde: SDE,
    reward: OfTimeAndState | OfState | Contract,
    *,
    dates: ArrayLike,
    paths: int,
    steps: int | ArrayLike | None = None,
    basis: Basis | None = None,
    discount: OfTimeAndState | None = None,
    scheme: str | Scheme = "auto",
    sampler: str = "sobol",
    training_paths: int | None = None,
    upper_paths: int | None = None,
    inner_paths: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: "Client | None" = None,
) -> Bounds:
    """Bound the best E[D·reward(t, X)] over rules that stop on one of ``dates``, on the last at the latest.

    ``reward`` may also be a ``Path``, whose payoff is then paid on stopping, ``Extremes``, or a ``Barrier``. With no
    ``basis``, one is built from the traced reward. A poor basis widens the gap, but the bounds still hold.

    ``paths`` is for the lower bound. The rule is fitted on ``training_paths`` others. The upper bound takes
    ``upper_paths`` more, each with ``inner_paths`` from every date. These three are chosen unless given, and so is
    ``steps``: one from date to date where the scheme is exact.
    """
    checked_dates = _checks.array("dates", dates)
    sampler = _checks.choice("sampler", sampler, SAMPLERS)
    checked_steps = None if steps is None else _checks.steps("steps", steps)
    counts = PathCounts.of(paths, training_paths, upper_paths, inner_paths)
    if not isinstance(basis, Basis | None):
        raise TypeError(f"basis must be None, or a Polynomial, Piecewise, SmoothMax or Basis(function), not {basis!r}")
    with _checks.open_run(seed, device, dtype, threads, progress, client, checkpoint) as run:
        stopping = Stopping.of(sde, scheme, reward, checked_dates, discount)
        grid = stopping.grid(checked_steps)
        run, problem, notes = in_enough_precision(run, stopping.problem, grid)
        chain = discretise(problem, grid, problem.jump_span(grid, sampler))

        def describe(_: Problem) -> object:
            own_functions = repr(basis), hashable_functions(basis, problem)
            return (
                "stopping",
                identity(problem, grid, [stopping.reward]),
                stopping.dates,
                counts,
                sampler,
                own_functions,
            )

        resume(run, problem, describe)
        pilot = pilot_for_splines(run, chain)
        notes += warn_of_unsuitable_steps(chain, pilot)
        functions = StoppingBasis.of(stopping, PilotStatistics(pilot), basis)
        fit = ContinuationFit(functions, counts.training or functions.training_paths(counts.lower))
        lower, upper, region, rule_in_words = bounds_of(fit, counts, sampler)
        if stopping.dates[-1] > 0 and not is_exact(problem, grid):
            notes.append(f"The bounds are the chain's, on {chain.steps:,} steps, and leave out the step's bias.")
        notes = [f"Rule: {rule_in_words}.", *notes, *run.whereabouts]
        return Bounds(lower, upper, region, tuple(notes), problem.model.labels.names)

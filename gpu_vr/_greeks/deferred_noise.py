"""Let the assets that a square-root variance drives take their own noise only when they are looked at.

Given the variance's path, that noise adds up to one normal draw, so the law on the dates is the same. But a date's step
then has the noise of all steps since the last, which a weight at a border needs: near v = 0 a single step has none.
"""

import copy
import dataclasses

import numpy as np

from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._chain.conditional import jumps_suit
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.automatic import square_root_steps
from gpu_vr._tracing.graph import TIME, entries, exp, inputs, select, sqrt, walk


def deferred(problem: Problem, grid: TimeGrid, hold: int) -> Chain | None:
    """Its state ends with the variance that each asset is owed. None if the structure does not allow it."""
    model, terms, (roots, driven, steps) = problem.model, problem.terms, square_root_steps(problem.model, grid)
    if len(roots) != 1 or not driven or len(steps) < model.dimension or terms.inside or terms.has_extremes:
        return None
    is_read_between = not inputs([*problem.running, problem.rate], "x").isdisjoint(driven)
    turns = len(driven) > 1 and TIME in walk(node for column in model.columns for node in column)
    if is_read_between or turns or not all(jumps_suit(problem, i, own.is_geometric) for i, own in driven.items()):
        return None

    looked_at = np.append(np.rint(grid.position(terms.dates)), grid.steps)
    is_due, owed_next = grid.per_step(np.isin(np.arange(1, grid.steps + 1), looked_at) * 1.0), []
    for (i, own), so_far in zip(driven.items(), entries("x", len(driven), len(problem.x)), strict=True):
        owed = so_far + own.variance
        due = sqrt(owed * owed + own.least_variance * own.least_variance)
        move = own.move + select(0, is_due, sqrt(due) * own.draw - 0.5 * own.has_own * due, 0)
        steps[i] = model.x[i] * exp(move) if own.is_geometric else model.x[i] + move
        owed_next.append(select(0, is_due, 0, owed))
    other = copy.copy(problem)
    other.scheme = problem.scheme._replace(step=lambda *_: [steps[i] for i in range(model.dimension)], keeps_draws=True)
    chain = Problem.chain(other, grid, hold=hold)
    start, following = np.append(chain.start, np.zeros(len(driven))), [*chain.following, *owed_next]
    return dataclasses.replace(chain, problem=problem, start=start, following=following)

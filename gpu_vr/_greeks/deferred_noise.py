"""Let the assets that a square-root variance drives take their own noise only when a contract looks at them.

Given the variance's path, that noise adds up to one normal draw, so the law on the dates is the same. But a date's step
then has the noise of all steps since the last. A likelihood ratio needs that: near v = 0 a single step has none.
"""

from dataclasses import replace

import numpy as np

from gpu_vr._chain.chain import Chain, discretise
from gpu_vr._chain.conditional import jumps_only_scale
from gpu_vr._chain.problem import Problem
from gpu_vr._greeks.square_roots import fails_feller, may_take_qe
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.square_root_entries import square_root_entries
from gpu_vr._tracing.discontinuities import may_be_discontinuous
from gpu_vr._tracing.graph import TIME, entries, inputs, sqrt, walk, where


def _gains(problem: Problem, grid: TimeGrid, has_second_order: bool) -> bool:
    """On a grid that the user gave, pathwise first derivatives keep to the very paths of ``expectation``."""
    terms = problem.terms
    may_need_ratios = has_second_order or may_be_discontinuous([*terms.payoff, *terms.memory.update, *terms.cashflow])
    if not may_take_qe(problem.scheme) or not (may_need_ratios or problem.reduces_bias):
        return False
    return problem.scheme.name == "auto" or fails_feller(problem.model, grid)


def _keeps_the_law(problem: Problem, grid: TimeGrid) -> bool:
    """Whether the state is one variance and its assets, and nothing reads those between the dates."""
    model = problem.model
    variances, assets, steps = square_root_entries(model, grid)
    if len(variances) != 1 or not assets or len(steps) < model.dimension or not model.is_free:
        return False
    rates_read_assets = not inputs([*problem.running, problem.rate], "x").isdisjoint(assets)
    correlations_vary = len(assets) > 1 and TIME in walk(model.diffusion)
    if problem.terms.is_watched_continuously or rates_read_assets or correlations_vary:
        return False
    return all(jumps_only_scale(model, asset) for asset in assets.values())


def _deferred(problem: Problem, grid: TimeGrid, jump_span: int) -> Chain:
    """Its state ends with the variance that each asset is owed."""
    _, assets, qe_steps = square_root_entries(problem.model, grid)
    next_x = [qe_steps[i] for i in range(problem.model.dimension)]
    is_due = grid.ends_on(np.append(problem.terms.dates, grid.T))
    next_owed = []
    for (i, asset), owed_before in zip(assets.items(), entries("x", len(assets), len(problem.x)), strict=True):
        owed = owed_before + asset.own_variance
        due = sqrt(owed * owed + asset.least_own_variance * asset.least_own_variance)  # never quite zero
        next_x[i] = asset.moved(asset.log_move + where(is_due, asset.own_log_move(due), 0))
        next_owed.append(where(is_due, 0, owed))
    scheme = problem.scheme._replace(step=lambda *_: next_x, keeps_draws=True)
    chain = discretise(replace(problem, scheme=scheme), grid, jump_span)
    start = np.append(chain.start, np.zeros(len(assets)))
    return replace(chain, problem=problem, start=start, next_x=chain.next_x + next_owed)


def chain_to_differentiate(problem: Problem, has_second_order: bool, grid: TimeGrid, jump_span: int) -> Chain:
    """The problem's chain, with the assets' own noise deferred where that gains and keeps the law."""
    if _gains(problem, grid, has_second_order) and _keeps_the_law(problem, grid):
        return _deferred(problem, grid, jump_span)
    return discretise(problem, grid, jump_span)

"""How much more than the fitted rule any rule could earn, by the dual of Rogers and of Haugh and Kogan.

For any martingale M that starts at zero, E max_k (Z_k − M_k) is at least the best value, where Z_k is what stopping on
date k has paid. The rule's own value is E (Z_τ − M_τ). Their difference is never negative on a path, and has little
variance. M's step is the fitted value on the next date less its mean, which inner paths in antithetic pairs estimate.
Their noise has mean zero too, so it can only widen the gap.

One path of the kernel does all this in turn. Between two dates it runs each inner pair from the earlier one, and then
once more for itself.
"""

from dataclasses import dataclass

import numpy as np

from gpu_vr._chain.kahan import Compensation
from gpu_vr._chain.program import build_program
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.noise import Noise
from gpu_vr._stopping.continuation import Continuation
from gpu_vr._tracing.graph import TIME, Node, entries, maximum, parameter, select, substitute, tainted
from gpu_vr.host.paths import Program

_NOTHING = -1e30


@dataclass
class _Turns:
    grid: TimeGrid
    noise: Noise
    compensation: Compensation = Compensation.NONE


def gap_program(fit: Continuation, table: np.ndarray, pairs: int) -> tuple[Program, np.ndarray]:
    """With its table. The gap is over the rule that goes on at time 0."""
    chain, dates = fit.chain, np.union1d([0, fit.chain.steps], fit.stopping.rows(fit.chain.grid))
    # For each step of the kernel: the chain's step, the date that it leads to, and the number of its run.
    rows = np.concatenate(
        [np.tile(np.arange(first, last), pairs + 1) for first, last in zip(dates, dates[1:], strict=False)]
    )
    ends = dates[np.searchsorted(dates, rows, side="right")]
    runs = np.concatenate([np.repeat(np.arange(pairs + 1), length) for length in np.diff(dates)])
    grid, arrives = TimeGrid.of(len(rows), chain.grid.T), rows + 1 == ends
    begins, is_inner, is_own = (
        grid.per_step(flags * 1.0)
        for flags in (np.isin(rows, dates), arrives & (runs < pairs), arrives & (runs == pairs))
    )

    size, has_stops_between = len(chain.state), len(dates) <= chain.steps
    outer, (inner_sum, martingale, best, own, waits) = entries("x", size), entries("x", 5, size)
    draws = entries("xi", len(chain.noise.xi) + chain.noise.for_jumps)
    rows, arrival = np.append(rows, rows[-1]), grid.per_step(chain.grid.times[ends], is_time=True)

    def moved(number: int, xi: list[Node]) -> list[Node]:
        kept = entries("x", size, size + 5 + number * size)
        start = [select(0, begins, first, last) for first, last in zip(outer, kept, strict=True)]
        return chain.advance(start if has_stops_between else outer, xi, rows)

    def paid(node: Node, state: list[Node]) -> Node:
        return chain.accrued(state)[0] + chain.discount(state) * on_arrival(node, state)

    def on_arrival(node: Node, state: list[Node]) -> Node:
        return substitute([node], [TIME, *chain.x], [arrival, *state[: len(chain.x)]])[0]

    first, second = moved(0, draws), moved(1, [-draw for draw in draws])
    worth = paid(fit.worth(), first)
    stepped = martingale + (worth - inner_sum * parameter(0.5 / pairs))
    net, stops = paid(fit.rule.reward, first) - stepped, waits * on_arrival(fit.rule.stops, first)
    after_a_date = [*first, 0, stepped, maximum(best, net), own + select(0, stops, net, 0), waits - stops]
    otherwise = [
        *outer,
        inner_sum + select(0, is_inner, worth + paid(fit.worth(), second), 0),
        martingale,
        best,
        own,
        waits,
    ]
    following = [select(0, is_own, new, old) for new, old in zip(after_a_date, otherwise, strict=True)]
    start = [*chain.initial, 0, 0, _NOTHING, 0, 1]
    if has_stops_between:
        following, start = [*following, *first, *second], [*start, *chain.initial * 2]
    at_once = parameter(fit.stopping.at_once if fit.stopping.dates[0] == 0 else _NOTHING)
    results = [tainted(maximum(best, at_once) - own, outer)]
    program = build_program(_Turns(grid, chain.noise), start, following, results)
    return program, table[np.append(ends, ends[-1]), : fit.value_width]

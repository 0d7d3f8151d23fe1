"""What one step does to a contract: how its memory changes, what it pays, and its chance of surviving a barrier."""

from typing import NamedTuple

import numpy as np

from gpu_vr._floats import TINY
from gpu_vr._model import bridge
from gpu_vr._model.bridge import StepEnds
from gpu_vr._model.terms import Terms
from gpu_vr._tracing.decisions import holds
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    inputs,
    literal,
    maximum,
    minimum,
    select,
    substitute,
    where,
)

DEAD = TINY  # a chance of survival below which a path has left the barrier


class Settlement(NamedTuple):
    """One step of a contract. Each payment is weighted by the chance of living to it, but not discounted."""

    next_state: list[Node]  # the model's entries, and then the memory
    survival: Node  # the chance of staying inside the barrier
    paid_at_start: list[Node]
    paid_on_exit: list[Node]
    paid_at_end: list[Node]
    exit_time: Node = literal(0.5)  # its mean as a share of the step, for a path that leaves


def _on_a_date(
    terms: Terms, step: StepEnds, is_date: Node, t: Node, x: list[Node], memory: list[Node]
) -> tuple[list[Node], list[Node]]:
    """The cashflows, and the memory after them. Where the flag is off, nothing is paid and the memory stays."""
    arguments = [TIME, *step.model.x, *terms.memory.entries]
    results = substitute([*terms.cashflow, *terms.memory.update], arguments, [t, *x, *memory])
    cashflows = results[: len(terms.cashflow)]
    updated = results[len(terms.cashflow) :]
    return (
        [where(is_date, cashflow, 0) for cashflow in cashflows],
        [where(is_date, new, old) for new, old in zip(updated, memory, strict=True)],
    )


def _with_extremes(terms: Terms, step: StepEnds, watched: Node, memory: list[Node], draws: list[Node]) -> list[Node]:
    """The low and the high after the step. One that the payoff does not read is not kept up."""
    low, high = memory
    low_in_step, high_in_step = bridge.extremes(step, watched, draws)
    low_entry, high_entry = terms.memory.entries
    read = inputs(terms.payoff, "x")
    if low_entry.index in read:
        low = minimum(low, low_in_step)
    if high_entry.index in read:
        high = maximum(high, high_in_step)
    return [low, high]


def settle(terms: Terms, step: StepEnds, draws_for_extremes: list[Node], reduces_bias: bool) -> Settlement:
    """The contract's part of a step whose ends are given. For ``reduces_bias``, see ``Problem``."""
    model = step.model
    grid = step.grid
    nothing = [ZERO] * len(terms.payoff)
    if terms.is_plain:
        return Settlement(step.after_jumps, ONE, nothing, nothing, nothing)

    is_first = grid.per_step(np.arange(grid.steps) == 0)
    if terms.inside and not holds(terms.starts_inside(model)):
        rebates = [where(is_first, rebate, 0) for rebate in terms.rebate]
        return Settlement([*model.x, *terms.memory.entries], ZERO, rebates, nothing, nothing, exit_time=ZERO)

    # A memory that begins as a function of x is set anew in the first step, so that a derivative in x0 sees it.
    memory = [
        where(is_first, start, entry) if start.value is None else entry
        for start, entry in zip(terms.memory.start, terms.memory.entries, strict=True)
    ]
    paid_at_start = nothing
    if 0 in terms.memory.dates:
        paid_at_start, memory = _on_a_date(terms, step, is_first, ZERO, model.x, memory)
    paid_at_end = nothing
    later_dates = terms.memory.dates[terms.memory.dates > 0]
    if later_dates.size:
        paid_at_end, memory = _on_a_date(terms, step, grid.ends_on(later_dates), grid.next, step.after_jumps, memory)
    if terms.memory.watched is not None:
        memory = _with_extremes(terms, step, terms.memory.watched, memory, draws_for_extremes)
    if not terms.inside:
        return Settlement([*step.after_jumps, *memory], ONE, paid_at_start, nothing, paid_at_end)

    survival, rebates, exit_time = bridge.first_exit(step, terms.inside, terms.rebate, reduces_bias)
    # A path that has left counts for nothing. It stays where it was, since the model may be undefined outside.
    x = [select(survival, DEAD, old, new) for old, new in zip(model.x, step.after_jumps, strict=True)]
    paid_at_end = [select(0, survival, survival * paid, 0) for paid in paid_at_end]
    return Settlement([*x, *memory], survival, paid_at_start, rebates, paid_at_end, exit_time)
